"""AnoFed at the coordinator: each round averages the autoencoders, then the spheres around their errors."""

import numpy as np

from ..common.charts import Chart, Series
from ..common.files import Arrays
from ..common.metrics import TEST
from ..models.detector import new_autoencoder
from ..models.svdd import Boundary
from ..protocol.general import Description, Train
from ..protocol.settings.anofed import MIN_BEATS, STATIC, AnoFedSettings
from .cohort.averaging import loss_figures
from .cohort.cohort import Cohort
from .method import Findings, Method
from .streamed_fedavg import robust_average, train_round
from .svdd_fedavg import SvddFedAvg


class AnoFed(Method):
    """`SvddFedAvg` on beats. The state is the model, and `search.*` on how its sphere was chosen."""

    predictors = (TEST, STATIC)
    fixed_by_model = ("model", "latent")

    def __init__(self, settings: AnoFedSettings) -> None:
        self.rounds = settings.rounds
        self._settings = settings
        self._strategy = SvddFedAvg(
            bandwidths=settings.bandwidths,
            features=settings.features,
            nu=settings.nu,
            penalty=settings.penalty,
            false_alarm_rate=settings.false_alarm_rate,
            seed=settings.seed,
            aggregator=robust_average(settings.strategy, trim=settings.trim),
        )

    def start(self, cohort: Cohort, sites: dict[str, Description]) -> Arrays:
        return {"weights": new_autoencoder(self._settings).vector()}

    def advance(self, cohort: Cohort, number: int, state: Arrays) -> tuple[Arrays, dict[str, float]]:
        weights, loss = train_round(
            self._strategy, cohort, Train(weights=state["weights"], server_round=number)
        )
        # Spheres cost time and the exact weights twice over, and no later round builds on them.
        if not self.curves and number < self.rounds:
            return {"weights": weights}, loss_figures(loss)
        state, mean_error = self._with_sphere(cohort, weights)
        return state, loss_figures(loss) | {"reconstruction_error": mean_error}

    def conclude(self, cohort: Cohort, state: Arrays) -> Arrays:
        return state if "search.errors" in state else self._with_sphere(cohort, state["weights"])[0]

    def _with_sphere(self, cohort: Cohort, weights: np.ndarray) -> tuple[Arrays, float]:
        sphere = self._strategy.fit_sphere(cohort, weights)
        search = {
            "search.errors": np.array(sphere.errors),
            "search.abnormal": np.array(float(sphere.abnormal)),
        }
        return {"weights": weights} | sphere.boundary.arrays() | search, sphere.mean_error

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
            series=[Series.of("", self._strategy.bandwidths or (), errors)],
            marks={"chosen": chosen},
            log_x=True,
            from_zero=True,
        )
