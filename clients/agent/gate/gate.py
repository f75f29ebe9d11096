"""One run's gate at one site."""

import logging
from collections.abc import Callable, Collection
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ....common.errors import RefusalError
from ....datasets.records import LEVEL_MARK, UNLABELLED, Records, spelled_as
from ....datasets.splits import unit_count
from ....privacy.guard import Guard
from ....protocol.general import Description
from ....protocol.payloads import Reply, Request
from ...trainers.trainer import SiteHalf
from . import text
from .groups import without_rare_values, without_small_classes, without_small_splits
from .names import LEAST_HOLDERS, Declared, Holders, Names, common_names, noisy_names, under

log = logging.getLogger(__name__)

DECLINED = "it declined; its own log says why"

_PARTS = ("training", "validation", "test")


class Gate:
    """Decides which names a site gives, fits its trainer's records to them, and checks every reply.

    Args:
        said: All that the run and the recipe's own code have written, which is no secret of the site's.
        settings: The run's settings as text.
        min_people: The smallest group that a reply may describe.
        foreign: Whether the recipe is a third party's, whose bytes and refusals are searched too.
        each_row: Whether the site says that each row is another person.
    """

    def __init__(
        self,
        records: Records,
        *,
        said: Collection[str],
        settings: str,
        min_people: int,
        foreign: bool,
        each_row: bool = False,
    ) -> None:
        self.names = self._all = Names(records.classes, records.features)
        self._min_people, self._foreign, self._each_row = min_people, foreign, each_row
        self._identifiers = text.Identifiers(records, settings)
        self._words, self._passed = text.words(said), set[str]()
        self._aligned: Names | None = None
        self._rare_labels = False
        self._people_left: int | None = None
        if min_people > 1 and unit_count(records) < min_people:
            raise RefusalError(f"its policy demands {min_people} people, and it has fewer")

    def choose_names(
        self,
        records: Records,
        declared: Declared,
        *,
        vouched: bool,
        least: int,
        guard: Guard | None,
        agreed: bool,
    ) -> None:
        """Narrow `names` to those that may leave. Until this is called, all count as declared.

        Args:
            vouched: Whether the site itself says who the people are.
            agreed: Whether the run already has its names, so that none need be paid for.
        """
        holders = Holders(records, vouched=vouched, each_row=self._each_row)
        least = max(least, LEAST_HOLDERS)
        if self._foreign:
            own = [name for name in declared.classes if not self._identifiers.in_text(name)]
            declared = replace(declared, classes=own)
        if guard is None:
            names = common_names(records, declared, holders, least=least)
            self._rare_labels = names.classes != records.classes and self._min_people == 1
        elif agreed:
            names = noisy_names(records, declared, holders, lambda votes: guard.selected_names() or ())
        else:
            names = noisy_names(records, declared, holders, partial(guard.select_names, least=least))
        if guard:
            self._rare_labels = not set(records.classes) & set(declared.classes)
        personal = self._personal_columns(records, holders, least)
        self.names = replace(names, features=tuple(own for own in names.features if own not in personal))
        given = {*self.names.classes, *self.names.features}
        if kept := [name for name in (*records.classes, *records.features) if name not in given]:
            log.warning(
                "These names stay here, since too few people hold them: %s%s. A run that needs them must "
                "declare them, with --set classes=..., --set levels=COLUMN=VALUE,... or --set tasks=...",
                ", ".join(map(repr, kept[:5])),
                f" and {len(kept) - 5:,} more" * (len(kept) > 5),
            )

    def _personal_columns(self, records: Records, holders: Holders, least: int) -> set[str]:
        """The features that are named after a person or a file."""
        named = [
            name for name in records.features if LEVEL_MARK not in name and self._identifiers.in_text(name)
        ]
        if not named or records.x.shape[1:] != (len(records.features),):
            return set(named)
        everyone = np.ones(len(records), bool)
        known = {name: np.isfinite(records.x[:, records.features.index(name)]) for name in named}
        return {name for name in named if self._foreign or holders.count(known[name], everyone) < least}

    def allow_derived(self, trainer: SiteHalf) -> None:
        """Let the names pass that a new built-in trainer has given to features of its own making."""
        if text.is_own(type(trainer)):
            self._words |= text.words(set(trainer.training.features) - set(self._all.features))

    def admit(self, trainer: SiteHalf) -> None:
        """Take the groups that are too small out of a new trainer's records."""
        if self._min_people == 1:
            return
        if trainer.describes_individuals:
            raise RefusalError(
                f"its policy demands groups of {self._min_people} people, and this method's counts can "
                "describe one person; choose a network"
            )
        self._change(trainer, partial(without_small_classes, least=self._min_people, each_row=self._each_row))
        # Levels that are still to be folded into one may be enough together.
        if self._aligned is not None or self.names == self._all:
            self._change(
                trainer, partial(without_rare_values, least=self._min_people, each_row=self._each_row)
            )
        if not len(trainer.training):
            log.warning(
                "Where no column names the people, a file may count as one. "
                "To say who they are, run `vitalfed policy --data PATH --set person_column=COLUMN`, or `row`."
            )
            raise RefusalError(f"its policy demands {self._min_people} people in a class, and it has fewer")
        left = (getattr(trainer, part).subjects.tolist() for part in _PARTS)
        self._people_left = len(set().union(*left) - {""})

    @staticmethod
    def check_splits(trainer: SiteHalf, known: Records) -> None:
        """Where the run said who the people are, hold its splits against those whom the site knows."""
        parts = without_small_splits([getattr(trainer, part) for part in _PARTS], known)
        for part, records in zip(_PARTS, parts, strict=True):
            setattr(trainer, part, records)

    def serves(self, names: Names) -> bool:
        """False once the trainer's records have lost what these other names might need."""
        return self._aligned in (None, names) or self.names == self._all

    def align(self, trainer: SiteHalf, names: Names, *, private: bool) -> None:
        """Put the trainer's records under a run's names. No refusal depends on a name that was kept."""
        if names == self._aligned:
            return
        if self.names != self._all:
            # Until this has gone through, the records serve no names at all.
            self._aligned = Names((), ())
            labelled = (trainer.training.y != UNLABELLED).any()
            here = replace(names, features=spelled_as(names.features, self._all.features))
            self._change(trainer, partial(under, names=here, own=self.names))
            if labelled and not private and (trainer.training.y == UNLABELLED).all():
                raise RefusalError("none of its labels is among the run's; name them with --set classes=A,B")
            self.admit(trainer)
        trainer.align(names.classes, names.features)
        self._aligned = names

    def align_to_own(self, trainer: SiteHalf, *, private: bool) -> None:
        """For a run that asks before it has agreed on names: even an array's shape must not tell more."""
        if self._aligned is None and self.names != self._all:
            self.align(trainer, self.names, private=private)

    @staticmethod
    def _change(trainer: SiteHalf, change: Callable[[Records], Records]) -> None:
        for part in _PARTS:
            setattr(trainer, part, change(getattr(trainer, part)))

    def release(self, request: Request[Any], reply: Reply) -> Reply:
        """The reply as it may leave.

        Raises:
            RefusalError: It holds text that neither the run nor the recipe's code wrote.
        """
        if isinstance(reply, Description) and (self.names != self._all or self._rare_labels):
            reply = self._described(reply)
        if isinstance(reply, Description) and self._people_left is not None:
            # Counts from before the small groups were taken out would give their size.
            reply = reply.model_copy(update={"subjects": self._people_left, "skipped": 0})
        for own in text.free_texts(reply):
            if own not in self._passed:
                self._check(own, request)
        for array in text.arrays(vars(reply)) if self._foreign else ():
            kind = array.dtype.kind
            if kind not in "biuf" or (kind in "iu" and self._identifiers.in_bytes(array.tobytes())):
                raise self._stopped("text in an array")
        return reply

    def _described(self, reply: Description) -> Description:
        names = self.names
        width = len(names.features) if reply.width == len(reply.features) else reply.width
        changes = {"classes": names.classes, "features": names.features, "width": max(width, 1)}
        return reply.model_copy(update=changes | {"rare_labels": self._rare_labels})

    def _check(self, own: str, request: Request[Any]) -> None:
        asked = set(text.free_texts(request))
        if own in asked:
            return
        given = (*self.names.classes, *self.names.features)
        if own not in given:
            agreed = (*self._aligned.classes, *self._aligned.features) if self._aligned else ()
            if not text.words([own]) <= self._words | text.words((*given, *agreed, *asked)):
                raise self._stopped(repr(own[:80]))
            if self._foreign and own not in agreed and self._identifiers.in_text(own):
                raise self._stopped(repr(own[:80]))
        self._passed.add(own)

    def reason(self, reason: str) -> str:
        """A refusal's text as it may leave."""
        if self._foreign and self._identifiers.in_text(reason):
            return DECLINED
        return reason

    @staticmethod
    def _stopped(what: str) -> RefusalError:
        log.error("A reply was stopped, since it holds %s, which may come from this site's files.", what)
        return RefusalError("its reply holds text that neither the run nor the recipe's code declares")
