"""Actigraphy at a site, which is usually one person's own device."""

import numpy as np

from ...datasets.activity.examples import hourly_means
from ...datasets.records import Records
from ...protocol.forest import SMALLEST_GROUP, Hours, SumHours
from ...protocol.payloads import expect_shape
from .forest import ForestTrainer
from .trainer import Handlers


class ActigraphyTrainer(ForestTrainer):
    """Splits the recorded days first and augments each side alone, so no augmented day crosses the split."""

    def handlers(self) -> Handlers:
        return super().handlers() | {SumHours: self.sum_hours}

    def profiled(self) -> Records:
        return self.recorded

    def sum_hours(self, request: SumHours) -> Hours:
        """Each training person counts once in their class, with their mean activity in each hour."""
        people, means = np.zeros((2, 2, 2, 24))
        for kind, days in enumerate((self.recorded.labelled(), self.training.labelled())):
            if days.x.shape[1] != self.recorded.x.shape[1]:
                continue
            hours = hourly_means(days)
            for subject, label in set(zip(days.subjects.tolist(), days.y.tolist(), strict=True)):
                own = hours[(days.subjects == subject) & (days.y == label)]
                known = np.isfinite(own).sum(axis=0)
                people[label, kind] += 1 if request.ask == "classes" else known > 0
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
