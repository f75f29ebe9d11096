"""Actigraphy at a site, which is usually one person's own device."""

import numpy as np

from ...datasets.activity.day_to_day import person_rows
from ...datasets.activity.examples import hourly_means
from ...datasets.records import Records
from ...protocol.forest import SMALLEST_GROUP, Hours, SumHours
from ...protocol.payloads import expect_shape
from ...protocol.run_settings import RunSettings
from ...protocol.settings.forest import TreeSettings
from ...protocol.settings.logistic import LogisticSettings
from .forest import ForestTrainer
from .logistic import LogisticTrainer, complete
from .trainer import Handlers, Trainer

_AS_DAYS = {"pool_by_person": False, "complete_cases": False}


class _DayTrainer(Trainer):
    """Describes the `recorded` days behind its training records."""

    recorded: Records
    _settings: RunSettings

    def handlers(self) -> Handlers:
        return super().handlers() | {SumHours: self.sum_hours}

    def profiled(self) -> Records:
        return self.recorded

    def sum_hours(self, request: SumHours) -> Hours:
        """Each training person counts once in their class, with their mean activity in each hour."""
        people, means = np.zeros((2, 2, 2, 24))
        for kind, days in enumerate((self.profiled().labelled(), self.training.labelled())):
            if days.x.shape[1] != self.recorded.x.shape[1]:
                continue
            # The size of a class needs no minutes.
            hours = np.zeros((len(days), 24)) if request.ask == "classes" else hourly_means(days)
            for subject, label in set(zip(days.subjects.tolist(), days.y.tolist(), strict=True)):
                own = hours[(days.subjects == subject) & (days.y == label)]
                known = np.isfinite(own).sum(axis=0)
                people[label, kind] += known > 0
                means[label, kind] += np.nansum(own, axis=0) / np.maximum(known, 1)
        shown = self._large_enough(request, people)
        return Hours(people=people * shown, means=means * shown * (request.ask == "means"))

    def _large_enough(self, request: SumHours, people: np.ndarray) -> np.ndarray:
        """Which groups may be described: those that are large enough at this site.

        One person's own device has no such group, and cannot count the others. Within a secure sum it
        goes by the coordinator's count.
        """
        alone = self._split == "time" and self.recorded.min_people == 1
        if alone and self._settings.secure_aggregation:
            if request.ask == "classes":
                return np.ones(people.shape, bool)
            if request.among is not None:
                expect_shape("the groups' sizes", request.among, people.shape)
                return request.among >= SMALLEST_GROUP
        return people >= max(SMALLEST_GROUP, self.recorded.min_people)


class ActigraphyTrainer(_DayTrainer, ForestTrainer):
    """Splits the recorded days first and augments each side alone, so no augmented day crosses the split."""

    _settings: TreeSettings


class DayToDayTrainer(_DayTrainer, LogisticTrainer):
    """Splits the recorded days first, and makes each side's rows from that side alone."""

    _settings: LogisticSettings

    def __init__(self, site: str, days: Records, settings: LogisticSettings) -> None:
        super().__init__(site, days, settings.model_copy(update=_AS_DAYS))
        self.recorded = self.training
        parts = (self.training, self.validation, self.test)
        self.training, self.validation, self.test = map(person_rows, parts)
        if settings.complete_cases:
            self.training = complete(self.training)

    def profiled(self) -> Records:
        """Without the days of anyone whom the site's policy has taken out of the training."""
        kept = set(zip(self.training.subjects.tolist(), self.training.y.tolist(), strict=True))
        owners = zip(self.recorded.subjects.tolist(), self.recorded.y.tolist(), strict=True)
        return self.recorded.take(np.array([owner in kept for owner in owners], bool))
