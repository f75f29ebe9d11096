"""AnoFed at the coordinator: each round averages the autoencoders, then the spheres around their errors."""

import numpy as np

from ..common.charts import Chart, Series
from ..common.errors import RunError
from ..common.files import Arrays
from ..common.metrics import TEST
from ..models.detector import Boundary, new_autoencoder
from ..models.svdd import distance_edges
from ..protocol.anofed import CountDistances, FitCentres
from ..protocol.general import Description, Train
from ..protocol.settings.anofed import DISTANCE_BINS, MIN_BEATS, STATIC, AnoFedSettings
from .cohort.averaging import loss_figures, robust_average, train_round
from .cohort.cohort import Cohort
from .cohort.sums import total
from .method import Findings, Method
from .radius import Candidate, choose_labelled, choose_one_class


class AnoFed(Method):
    """The state is the model, plus entries named `search.*` that tell how its sphere was chosen."""

    predictors = (TEST, STATIC)

    def __init__(self, settings: AnoFedSettings) -> None:
        self.rounds = settings.rounds
        self._settings = settings
        self._bandwidths = tuple(sorted(set(settings.bandwidths)))
        self._strategy = robust_average(settings.strategy, trim=settings.trim)

    def start(self, cohort: Cohort, sites: dict[str, Description]) -> Arrays:
        return {"weights": new_autoencoder(self._settings).vector()}

    def advance(self, cohort: Cohort, number: int, state: Arrays) -> tuple[Arrays, dict[str, float]]:
        settings, bandwidths = self._settings, self._bandwidths
        weights, loss = train_round(
            self._strategy, cohort, Train(weights=state["weights"], server_round=number)
        )
        # Spheres need the exact weights twice over, and no later round builds on them.
        if cohort.job.compressed and number < self.rounds:
            return {"weights": weights}, loss_figures(loss)

        request = FitCentres(weights=weights, bandwidths=bandwidths, features=settings.features)
        sums = total(cohort, request) if settings.strategy == "fedavg" else self._robust_sums(cohort, request)
        count, abnormal, errors, squares = sums["sums"].tolist()
        centres = (sums["centres"] / count).astype(np.float32)
        mean = errors / count
        variance = max(squares / count - mean**2, 0)

        candidates = self._measure(cohort, weights, centres)
        if abnormal:
            choice = choose_labelled(candidates)
        else:
            choice = choose_one_class(candidates, nu=settings.nu, false_alarm_rate=settings.false_alarm_rate)
        best = candidates[choice.index]
        boundary = Boundary(
            centre=centres[choice.index],
            bandwidth=best.bandwidth,
            squared_radius=choice.squared_radius,
            spread=best.spread(),
            static_threshold=mean + variance**0.5,
        )
        search = {"search.errors": np.array(choice.errors), "search.abnormal": np.array(abnormal)}
        state = {"weights": weights} | boundary.arrays() | search
        return state, loss_figures(loss) | {"reconstruction_error": mean}

    def _robust_sums(self, cohort: Cohort, request: FitCentres) -> Arrays:
        """The sums as if every site had the median or trimmed mean of their centres."""
        from scipy.stats import trim_mean

        replies = cohort.ask(request).values()
        sums = np.sum([request.summand(reply)["sums"] for reply in replies], axis=0)
        centres, settings = np.stack([reply.centres for reply in replies]), self._settings
        middle = np.median(centres, 0) if settings.strategy == "median" else trim_mean(centres, settings.trim)
        return {"sums": sums, "centres": sums[0] * middle}

    def _measure(self, cohort: Cohort, weights: np.ndarray, centres: np.ndarray) -> list[Candidate]:
        counts = total(cohort, CountDistances(weights=weights, bandwidths=self._bandwidths, centres=centres))
        training, validation = counts["training"], counts["validation"]
        if not validation[0, 0].any():
            raise RunError(
                "No site has a normal beat among its validation beats, so no radius can be set. "
                "Raise the setting validation_fraction, or add data."
            )
        return [
            Candidate(bandwidth, distance_edges(centres[i], DISTANCE_BINS), training[i], validation[i])
            for i, bandwidth in enumerate(self._bandwidths)
        ]

    def model(self, state: Arrays) -> Arrays:
        return {name: value for name, value in state.items() if not name.startswith("search.")}

    def findings(self, cohort: Cohort, state: Arrays) -> Findings:
        boundary, abnormal = Boundary.of(state), int(state["search.abnormal"])
        notes = []
        if self._settings.labelled_anomalies and not abnormal:
            notes.append(f"No site has {MIN_BEATS} abnormal training beats, so the model is one-class.")
        return Findings(
            facts={
                "Sphere": f"fitted with {abnormal:,} abnormal beats" if abnormal else "one-class",
            }
            | boundary.facts(),
            charts=[self._search_chart(state["search.errors"], boundary.bandwidth, labelled=abnormal > 0)],
            notes=notes,
        )

    def _search_chart(self, errors: np.ndarray, chosen: float, *, labelled: bool) -> Chart:
        caption = (
            "The bandwidth with the fewest errors on the sites' validation beats wins."
            if labelled
            else f"Each sphere leaves {self._settings.nu:.0%} of its training beats outside. The narrowest "
            "kernel that does about as well on validation beats wins. No abnormal beat is consulted."
        )
        return Chart(
            kind="points",
            title="Bandwidth search in the last round",
            caption=caption,
            x_label="bandwidth",
            y_label="validation error (soft count)" if labelled else "normal validation beats outside",
            series=[Series.of("", self._bandwidths, errors)],
            marks={"chosen": chosen},
            log_x=True,
            from_zero=True,
        )
