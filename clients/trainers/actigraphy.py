"""Actigraphy at a site, which is usually one person's own device."""

import numpy as np

from ...datasets.activity.examples import hourly_means
from ...protocol.forest import Hours, SumHours
from .forest import ForestTrainer
from .trainer import Handlers


class ActigraphyTrainer(ForestTrainer):
    """Splits the recorded days first and augments each side alone, so no augmented day crosses the split."""

    def handlers(self) -> Handlers:
        return super().handlers() | {SumHours: self.sum_hours}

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
                people[label, kind] += known > 0
                means[label, kind] += np.nansum(own, axis=0) / np.maximum(known, 1)
        return Hours(people=people, means=means)
