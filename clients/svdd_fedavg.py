"""The site's half of `SvddFedAvg`, for any Flower ClientApp."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

import numpy as np
from flwr.app import ArrayRecord, Context, Error, Message
from flwr.clientapp import ClientApp

from ..common.errors import RefusalError
from ..common.seeds import generator
from ..common.settings import validate
from ..models.svdd import Boundary, LaplaceFeatures
from ..protocol.anofed import (
    BOUNDARY_KEY,
    MODEL_KEY,
    SPHERE_KEY,
    CountDistances,
    FitCentres,
    MeasureSpread,
    Spread,
)
from ..protocol.array_records import from_record, records_of
from ..protocol.payloads import Reply, Request
from ..protocol.settings.anofed import AnoFedSettings
from .trainers.svdd import Examples, SphereFitter

_VALIDATION_SHARE = 0.2


@dataclass(frozen=True)
class ErrorVectors:
    """A model's errors at one node, each (examples, length).

    Attributes:
        normal: Those of its normal examples. A fifth are held out to choose the bandwidth.
        abnormal: Those of known abnormal examples, which sharpen the sphere if there are 13 or more.
    """

    normal: np.ndarray
    abnormal: np.ndarray | None = None


Errors = TypeVar("Errors", bound=Callable[[ArrayRecord, Context], ErrorVectors | np.ndarray])


def serve_svdd(app: ClientApp) -> Callable[[Errors], Errors]:
    """Decorate the function that gives a model's errors on the node's examples, or on its normal ones.

    The app then answers the requests of `SvddFedAvg`. Only centres, sums and histograms leave.
    """

    def register(errors: Errors) -> Errors:
        kinds: tuple[type[Request[Any]], ...] = (MeasureSpread, FitCentres, CountDistances)
        for kind in kinds:
            category, _, action = kind.message_type.partition(".")
            getattr(app, category)(action)(partial(_answer, kind, errors))
        return errors

    return register


def svdd_scores(message: Message, errors: np.ndarray) -> np.ndarray:
    """In an app's `evaluate`: (n,) scores of (n, length) errors. Above 0.5 is outside the sphere."""
    boundary = Boundary.of(from_record(records_of(message.content, ArrayRecord)[BOUNDARY_KEY]))
    return boundary.score(errors, _features(_settings(message), errors))


def _answer(
    kind: type[Request[Any]], errors: Callable[..., Any], message: Message, context: Context
) -> Message:
    own = errors(message.content[MODEL_KEY], context)
    try:
        fitter = _fitter(own if isinstance(own, ErrorVectors) else ErrorVectors(own), _settings(message))
    except RefusalError as error:
        return Message(Error(0, str(error)), reply_to=message)
    reply: Reply
    match kind.read(message.content):
        case FitCentres() as request:
            reply = fitter.fit_centres(request, generator(fitter.settings.seed, "svdd sample"))
        case CountDistances() as request:
            reply = fitter.count_distances(request)
        case _:
            normal = fitter.training.x[fitter.training.normal]
            reply = Spread(num_examples=len(normal), squares=float(len(normal) * normal.var(axis=0).sum()))
    return Message(reply.content(), reply_to=message)


def _fitter(own: ErrorVectors, settings: AnoFedSettings) -> SphereFitter:
    x = np.asarray(own.normal if own.abnormal is None else np.concatenate([own.normal, own.abnormal]), float)
    if x.ndim < 2 or not len(x) or not np.isfinite(x).all():
        raise RefusalError("its error vectors are not rows of finite numbers")
    x, rng = x.reshape(len(x), -1), generator(settings.seed, "svdd split")
    kinds = [rng.permutation(places) for places in np.split(np.arange(len(x)), [len(own.normal)])]
    held, kept = zip(
        *(np.split(places, [round(_VALIDATION_SHARE * len(places))]) for places in kinds), strict=True
    )
    return SphereFitter(
        Examples(x, *kept), Examples(x, *held), lambda rows, at: [rows[at]], _features(settings, x), settings
    )


def _settings(message: Message) -> AnoFedSettings:
    return validate(AnoFedSettings, dict(message.content[SPHERE_KEY]))


def _features(settings: AnoFedSettings, errors: np.ndarray) -> LaplaceFeatures:
    return LaplaceFeatures.of_run(inputs=errors.shape[1], features=settings.features, seed=settings.seed)
