"""Standard errors of a finished Newton fit, and what its reader must know."""

from collections.abc import Mapping, Sequence

import numpy as np

from ...datasets.columns.names import as_setting, listed
from ...datasets.columns.options import OTHER_LEVEL
from ...datasets.records import LEVEL_MARK
from ...models.logistic.model import Logistic
from ...protocol.logistic import Terms
from ...protocol.run_settings import Job
from ...protocol.settings.logistic import LogisticSettings
from ..method import Findings
from . import coefficients
from .coefficients import INTERCEPT, Estimate, feature_names, round_steps, to_own_units
from .fit import Ending, Fit

# Shares of the largest move in the last step: of a weight that is still growing, and of one worth naming.
_GROWING, _LEADING = 1e-3, 0.25
_FEW_PEOPLE = 30
_RIDGE = "--set ridge=1"


def findings(
    job: Job, settings: LogisticSettings, model: Logistic, fit: Fit, sites: Mapping[str, Terms]
) -> Findings:
    """Describe a fit. `sites` are the answers of those that told their own intercepts."""
    names, later = feature_names(job), model.weights.shape[1]
    change = np.kron(to_own_units(model), np.eye(later))
    values = (change @ model.weights.ravel()).reshape(-1, later)
    covariance = _covariance(fit, settings)
    errors = np.sqrt(np.diag(change @ covariance @ change.T).clip(0)).reshape(-1, later)
    intercepts = _site_intercepts(model, fit, settings, covariance, sites)
    unknown = _unbounded(model, fit) | np.append(False, ~fit.free)[:, None]
    values[unknown] = errors[unknown] = np.nan
    if settings.site_intercepts:
        errors[0] = np.nan
    deviation = np.divide(1, model.factor, out=np.zeros(len(names)), where=model.factor > 0)
    steps = round_steps(model.centre, deviation)
    rowless = {*fit.references.tolist(), *_empty_rests(names, model)}
    found = coefficients.estimates(model, names, values, errors, steps=steps, references=rowless)
    return Findings(
        facts=_facts(job, settings, fit),
        charts=coefficients.charts(found, job.classes),
        notes=_notes(job, settings, model, fit),
        warnings=[
            *_separation(names, model, fit),
            *_collinearity(names, fit),
            *_withheld(job, settings, fit),
            *_doubts(settings, fit),
        ],
        tables={coefficients.FILE: coefficients.table([*found, *intercepts], job.classes)},
    )


def _empty_rests(names: Sequence[str], model: Logistic) -> list[int]:
    """The levels that were made for a category's other values, where no training record has any."""
    return [
        place
        for place, name in enumerate(names)
        if name.endswith(LEVEL_MARK + OTHER_LEVEL)
        and not model.factor[place]
        and abs(model.centre[place]) < 1e-6
    ]


def _is_robust(fit: Fit, settings: LogisticSettings) -> bool:
    return bool(fit.robust and (settings.balance_classes or fit.counts[1] < fit.counts[0]))


def _correction(fit: Fit, settings: LogisticSettings) -> float:
    """For a small sample, as Stata and statsmodels have it."""
    records, people, sites = fit.counts
    size = len(fit.places()) + settings.site_intercepts * (sites - 1) * fit.step.shape[1]
    # A penalised coefficient takes up only part of a degree of freedom.
    size -= settings.ridge * _inverse(fit).diagonal()[fit.step.shape[1] :].sum()
    return float(people / max(people - 1, 1) * (records - 1) / max(records - size, 1))


def _inverse(fit: Fit) -> np.ndarray:
    """Of the Hessian, with zeros for the weights that are held at 0."""
    free, inverse = np.ix_(fit.places(), fit.places()), np.zeros_like(fit.hessian)
    inverse[free] = np.linalg.pinv(fit.hessian[free], rcond=1e-15, hermitian=True)
    return inverse


def _covariance(fit: Fit, settings: LogisticSettings) -> np.ndarray:
    inverse = _inverse(fit)
    if fit.ending in (Ending.NONE, Ending.SEPARATED):
        return np.full_like(inverse, np.nan)
    if not _is_robust(fit, settings):
        return inverse
    if fit.counts[1] < 2:
        return np.full_like(inverse, np.nan)
    return np.asarray(_correction(fit, settings) * inverse @ fit.spread @ inverse)


def _site_intercepts(
    model: Logistic, fit: Fit, settings: LogisticSettings, covariance: np.ndarray, sites: Mapping[str, Terms]
) -> list[Estimate]:
    """A site's intercept varies with its own records, and with the slopes."""
    later, found = model.weights.shape[1], []
    shift = np.kron(to_own_units(model)[:1, 1:], np.eye(later))
    slopes = _inverse(fit)[later:, later:]
    for site, terms in sites.items():
        value = error = np.full(later, np.nan)
        if terms.counts[2]:
            own = np.linalg.pinv(terms.hessian[:later, :later])
            tied = own @ terms.hessian[:later, later:]
            carried = shift - tied
            variance = carried @ covariance[later:, later:] @ carried.T
            if _is_robust(fit, settings):
                first = terms.spread[:later, :later]
                both = own @ (terms.spread[:later, later:] - first @ tied) @ slopes @ carried.T
                variance += _correction(fit, settings) * (own @ first @ own + both + both.T)
            else:
                variance += own
            value, error = terms.intercept + shift @ model.weights[1:].ravel(), np.sqrt(np.diag(variance))
        found.append(Estimate(f"{INTERCEPT} {site}", value, error))
    return found


def _unbounded(model: Logistic, fit: Fit) -> np.ndarray:
    """(1 + features, classes - 1) the coefficients that have no finite estimate."""
    if fit.ending != Ending.PARTLY_SEPARATED:
        return np.full(fit.step.shape, fit.ending == Ending.SEPARATED)
    moves = np.abs(np.vstack([to_own_units(model)[0] @ fit.step, fit.step[1:]]))
    return np.asarray(moves > _GROWING * moves[1:].max())


def _exclude(names: Sequence[str]) -> str:
    return as_setting("exclude", list(dict.fromkeys(name.partition(LEVEL_MARK)[0] for name in names))[:8])


def _separation(names: Sequence[str], model: Logistic, fit: Fit) -> list[str]:
    if fit.ending == Ending.SEPARATED:
        sizes = np.abs(model.weights[1:]).max(axis=1)
        leading = [names[place] for place in np.argsort(-sizes) if sizes[place] > _LEADING * sizes.max()]
        return [
            f"Complete separation: the features, above all {listed(leading)}, tell the classes apart "
            "without error. No coefficient has a finite estimate, and the scores are too sure. If a column "
            f"gives the label away, leave it out ({_exclude(leading[:1])}); else use fewer, or {_RIDGE}."
        ]
    if fit.ending == Ending.PARTLY_SEPARATED:
        growing = [names[place] for place in np.flatnonzero(_unbounded(model, fit)[1:].any(axis=1)).tolist()]
        return [
            f"Quasi-complete separation: at some values of {listed(growing)}, a class never occurs. Those "
            "coefficients have no finite estimate and are left empty; the others hold. Merge rare levels, "
            f"leave the column out ({_exclude(growing)}), or use {_RIDGE}."
        ]
    return []


def _collinearity(names: Sequence[str], fit: Fit) -> list[str]:
    found = []
    for place in np.flatnonzero(fit.repeated.diagonal()).tolist():
        name, others = (
            names[place],
            [names[own] for own in np.flatnonzero(fit.repeated[place]).tolist() if own != place],
        )
        found.append(
            f"Collinearity: '{name}' follows exactly from {listed(others)}, so it was left out, and those "
            f"carry its effect too. Choose which to leave out (as with {_exclude([name])}), or use {_RIDGE}."
            if others
            else f"Collinearity: '{name}' does not vary within a site, so the sites' intercepts take its "
            f"effect and it was left out. Use {_exclude([name])}, or set site_intercepts=false."
        )
    if near := [names[place] for place in np.flatnonzero(fit.inflated).tolist()]:
        found.append(
            f"Collinearity: each of {listed(near)} follows almost exactly from other features (variance "
            f"inflation up to {fit.inflated.max():,.0f}), so their separate coefficients mean little. Leave "
            f"one out (as with {_exclude(near[-1:])}), or use {_RIDGE}."
        )
    return found


def _withheld(job: Job, settings: LogisticSettings, fit: Fit) -> list[str]:
    names = [feature_names(job)[place] for place in np.flatnonzero(fit.withheld).tolist()]
    if not (columns := list(dict.fromkeys(name.partition(LEVEL_MARK)[0] for name in names))):
        return []
    return [
        f"This is not exactly the pooled fit: a site has fewer than {settings.intake().min_count} values of "
        f"{listed(columns)}, and counts them as missing, since its sums would show them. For the pooled fit "
        f"of the other columns, use {_exclude(columns)}."
    ]


def _doubts(settings: LogisticSettings, fit: Fit) -> list[str]:
    found, (records, people, _) = [], fit.counts
    if fit.ending == Ending.NONE:
        found.append(
            "The regression stopped before it converged, so its coefficients are not final and have no "
            f"standard errors. Run it with more rounds, or with {_RIDGE}."
        )
    if records != fit.labels.sum():
        found.append(
            f"The last step had {records:,.0f} records and the start had {fit.labels.sum():,.0f}, as "
            "the sites that answered changed. The coefficients are those of the last step's records."
        )
    if _is_robust(fit, settings) and people < _FEW_PEOPLE:
        found.append(
            f"The robust standard errors rest on {people:.0f} people. With under {_FEW_PEOPLE} they tend "
            "to be too small."
        )
    return found


def _facts(job: Job, settings: LogisticSettings, fit: Fit) -> dict[str, str]:
    (records, people, _), errors = fit.counts, "from the Hessian"
    if _is_robust(fit, settings):
        errors = "robust, clustered by person" if people < records else "robust"
    facts = {
        "Model": f"{'Multinomial logistic' if len(job.classes) > 2 else 'Logistic'} regression against the "
        f"class '{job.classes[0]}', " + (f"ridge {settings.ridge:g}" if settings.ridge else "unpenalised"),
        "Fitted on": f"{records:,.0f} records" + f" of {people:,.0f} people" * bool(people < records),
        "Standard errors": errors,
    }
    if len(fit.references):
        facts["Reference levels"] = ", ".join(job.features[place] for place in fit.references)
    return facts


def _notes(job: Job, settings: LogisticSettings, model: Logistic, fit: Fit) -> list[str]:
    names, notes, least = feature_names(job), [], settings.intake().min_count
    idle = set(np.flatnonzero(model.factor == 0).tolist()) - set(_empty_rests(names, model))
    if unused := [names[place] for place in sorted(idle)]:
        notes.append(
            f"These features are not used, because they do not vary or no site has {least} values of them: "
            f"{', '.join(unused)}."
        )
    shares = 1 - fit.known / fit.labels.sum()
    gaps = {
        names[p].partition(LEVEL_MARK)[0]: shares[p] for p in np.flatnonzero((shares > 0) & fit.free).tolist()
    }
    if gaps:
        withheld = f", as do a site's if it has fewer than {least}" * (least > 1)
        notes.append(
            f"Missing values count as the feature's mean{withheld}: "
            f"{', '.join(f'{name} {share:.1%}' for name, share in gaps.items())}. The standard errors do not "
            "allow for that. To leave such records out, set complete_cases=true."
        )
    if settings.complete_cases:
        notes.append(
            "Training records with a missing value are left out. In predictions it counts as the mean."
        )
    if settings.ridge:
        notes.append("The ridge penalty pulls coefficients towards 0, so their intervals are only a guide.")
    if settings.balance_classes:
        notes.append(
            "With balance_classes this is a weighted fit, not the plain pooled one, and its scores are "
            "probabilities for classes of equal size."
        )
    if settings.site_intercepts:
        notes.append(
            "Each site has its own intercept, and one with a single class adds nothing to the slopes. The "
            f"test, predict and any new site use the row {INTERCEPT}: with these slopes, it gives the right "
            "mean risk over all training records."
            + " Under masking the sites' own intercepts do not leave them."
            * job.masked
        )
    return notes
