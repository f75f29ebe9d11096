"""Personalised federated cluster models (PFCM, Yoo et al. 2021) at the coordinator."""

from collections.abc import Collection, Iterable, Iterator
from dataclasses import replace

import numpy as np

from ..common.files import Arrays
from ..common.metrics import Tally
from ..models.clustering import Gate
from ..models.scaling import Scaling
from ..protocol import flower
from ..protocol.classifier import Compare, Gain, Sums
from ..protocol.general import Description, Part
from ..protocol.private import Measure
from ..protocol.settings.classifier import GAINS, LearnerSettings
from .classifier import GlobalClassifier
from .cluster_charts import dendrogram, sizes_chart
from .clustered_fedavg import ClusteredFedAvg, Clustering
from .cohort.averaging import loss_figures
from .cohort.cohort import Cohort
from .method import Findings, tally_at
from .scaling import exact_scaling, summarise
from .streamed_fedavg import train_round

# Clusters are kept if they lower the validation loss by this much, and by this many standard errors.
_LEAST_GAIN = 0.01
_EVIDENCE = 3.0
_CLUSTERING = ("nodes", "members", "anchor", "directions", "clusters")
_MODEL = ("weights", "scaling", "anchor", "directions", "clusters", "gate")


class Clusters(GlobalClassifier):
    """`ClusteredFedAvg` with one look at the updates, which the sites' validation records judge.

    The global model trains on beside the clusters, so that it is a fair baseline and fallback.

    Beyond the model (see `clients.personal.Personal`), the state holds the sites' `nodes`, their
    cluster (`members`), the mean features (`profiles`) of the `profiled` ones, the `tree`, and the
    `evidence` for its cut.
    """

    def __init__(self, settings: LearnerSettings) -> None:
        super().__init__(settings)
        self.rounds = settings.rounds + 1 + settings.cluster_rounds

    def start(self, cohort: Cohort, sites: dict[str, Description]) -> Arrays:
        if cohort.job.private:
            return super().start(cohort, sites) | _unclustered(sites)
        sums = cohort.ask(summarise(cohort))
        summed = {
            name: np.sum([getattr(own, name) for own in sums.values()], axis=0)
            for name in ("moments", "labels")
        }
        scaling = exact_scaling(summed, self._settings)
        return self._first_model(scaling) | _unclustered(sites) | _profiles(sums, scaling)

    def start_from(self, cohort: Cohort, sites: dict[str, Description], model: Arrays) -> Arrays:
        """From the global model. The clusters are found anew."""
        state = super().start_from(cohort, sites, model) | _unclustered(sites)
        if cohort.job.private:
            return state
        return state | _profiles(cohort.ask(summarise(cohort)), Scaling.of(model, features=cohort.job.width))

    def advance(self, cohort: Cohort, number: int, state: Arrays) -> tuple[Arrays, dict[str, float]]:
        settings, evidence = self._settings, {}

        def judge(found: Clustering, count: int, together: np.ndarray) -> bool:
            """The sites' validation records decide."""
            gains = self._gains(cohort, state | _entries(found) | {"weights": together})
            gain, errors = _evidence(list(gains.values()))
            evidence["evidence"] = np.array([count, gain, errors])
            return settings.clusters is not None or (gain >= _LEAST_GAIN and errors >= _EVIDENCE)

        strategy = ClusteredFedAvg(
            warmup_rounds=settings.rounds,
            num_clusters=settings.clusters,
            min_cluster_size=settings.min_cluster_size,
            metric=settings.metric,
            linkage=settings.linkage,
            judge=judge,
            keep_looking=False,
            train_global=True,
        )
        if "clusters" in state:
            strategy.clustering = Clustering(*(state[name] for name in _CLUSTERING))
        weights, loss = train_round(strategy, cohort, self._request(number, state))
        found = _entries(strategy.clustering) if strategy.clustering else {}
        if number == settings.rounds + 1:
            if strategy.tree is None:
                return state, {}
            probed = {"nodes": np.array(strategy.probed), "members": np.zeros(len(strategy.probed), np.int64)}
            state = state | probed | {"tree": strategy.tree} | evidence | found
            return state | (_gate(state) if found and not cohort.job.private else {}), {}
        figures = loss_figures(loss)
        if found and not cohort.job.private:
            sizes = np.bincount(state["members"])[1:]
            figures["training_loss_in_clusters"] = float(np.average(strategy.cluster_losses, weights=sizes))
        return state | found | {"weights": weights}, figures

    def _groups(self, cohort: Cohort, state: Arrays) -> Iterator[tuple[Cohort, np.ndarray]]:
        """Each cluster's sites, with that cluster's weights."""
        for number, weights in enumerate(state.get("clusters", ()), 1):
            nodes = state["nodes"][state["members"] == number]
            yield (
                cohort.only(_names(cohort, nodes[[node in cohort.members for node in nodes.tolist()]])),
                weights,
            )

    def _gains(self, cohort: Cohort, state: Arrays) -> dict[str, Gain]:
        constants = {"scaling": state["scaling"]}
        gains: dict[str, Gain] = {}
        for group, weights in self._groups(cohort, state):
            if not cohort.job.private:
                gains |= group.ask(Compare(weights=state["weights"], cluster=weights, constants=constants))
                continue
            model = constants | {"weights": state["weights"], "cluster": weights}
            for site, reply in group.ask(Measure(name=GAINS, size=3, model=model)).items():
                count, total, squares = reply.total.tolist()
                gains[site] = Gain(count=count, total=total, squares=squares, noise=reply.deviation)
        return gains

    def model(self, state: Arrays) -> Arrays:
        return {name: state[name] for name in _MODEL if name in state}

    def evaluate(self, cohort: Cohort, state: Arrays, part: Part) -> dict[str, dict[str, Tally]]:
        """A site gets the global weights and its own cluster's, and learns nothing of the others."""
        shared = super().model(state)
        tallies: dict[str, dict[str, Tally]] = {}
        for group, weights in self._groups(cohort, state):
            tallies |= tally_at(group, shared | {"cluster": weights}, part)
        return tallies | tally_at(cohort.only(set(cohort.members.values()) - set(tallies)), shared, part)

    def findings(self, cohort: Cohort, state: Arrays) -> Findings:
        found, members = super().findings(cohort, state), state["members"]
        sites = _names(cohort, state["nodes"])
        if cohort.job.private or cohort.attendance.absent.keys() >= set(sites):
            personal = frozenset(site for site, cluster in zip(sites, members, strict=True) if cluster)
        else:
            personal = frozenset(site for site, gain in self._gains(cohort, state).items() if gain.total >= 0)
        facts = {"Clusters": f"{members.max()}" if members.any() else "1: all sites share the global model"}
        if "evidence" in state:
            count, gain, evidence = state["evidence"]
            rule = f"clusters need {_LEAST_GAIN:g} and {_EVIDENCE:g}"
            facts["Evidence for clusters"] = (
                f"a cut into {count:g} lowers the validation loss by {gain:.3f}, which is {evidence:.1f} "
                f"standard errors; {'the number was given' if self._settings.clusters else rule}"
            )
        if members.any():
            facts["Sites that keep the global model"] = f"{len(members) - len(personal)} of {len(members)}"
            facts["Registration without labels"] = _gate_fact(state)
        charts = [dendrogram(state["tree"], members, sites, self._settings)] if "tree" in state else []
        return replace(
            found,
            facts=facts | found.facts,
            charts=[*charts, sizes_chart(members)],
            notes=[
                *found.notes,
                "Clustering shows each site's own update, and its cluster, to the coordinator.",
            ],
            clusters=dict(zip(sites, members.tolist(), strict=True)) if members.any() else {},
            personal=personal,
        )


def _profiles(sums: dict[str, Sums], scaling: Scaling) -> Arrays:
    counts, totals = np.stack([reply.moments[:2] for reply in sums.values()], axis=1)
    profiles = scaling(np.where(counts > 0, totals / np.maximum(counts, 1), np.nan))
    shown = counts.any(axis=1)
    return {"profiles": profiles[shown], "profiled": _ids(sums)[shown]}


def _entries(found: Clustering) -> Arrays:
    entries = dict(zip(_CLUSTERING, vars(found).values(), strict=True))
    return entries | {"nodes": found.nodes.astype(np.int64)}


def _gate(state: Arrays) -> Arrays:
    """What guesses a later client's cluster from its mean features."""
    cluster_of = dict(zip(state["nodes"].tolist(), state["members"].tolist(), strict=True))
    own = np.array([cluster_of.get(node, 0) for node in state["profiled"].tolist()], np.int64)
    gate, recall = Gate.fit(state["profiles"][own > 0], own[own > 0], len(state["directions"]))
    found = {"gate": gate.coefficients} if gate else {}
    return found | ({} if recall is None else {"gate_recall": np.array(recall)})


def _ids(sites: Iterable[str]) -> np.ndarray:
    """A checkpoint holds only numbers, so it knows a site by the id that follows from its name."""
    return np.array([flower.node_id(site) for site in sites])


def _names(cohort: Cohort, ids: np.ndarray) -> list[str]:
    names = {flower.node_id(site): site for site in cohort.members.values()}
    return [names[node] for node in ids.tolist()]


def _unclustered(sites: Collection[str]) -> Arrays:
    return {"nodes": _ids(sites), "members": np.zeros(len(sites), np.int64)}


def _evidence(gains: list[Gain]) -> tuple[float, float]:
    """The mean gain and its paired t statistic, over all validation records."""
    count = sum(gain.count for gain in gains)
    if count < 2:
        return 0.0, 0.0
    mean = sum(gain.total for gain in gains) / count
    variance = (sum(gain.squares for gain in gains) - count * mean**2) / (count - 1)
    noise = sum(gain.noise**2 for gain in gains) / count**2
    return mean, float(mean / np.sqrt(max(variance, 1e-18) / count + noise))


def _gate_fact(state: Arrays) -> str:
    if "gate_recall" not in state:
        return (
            "gives the global model: too few sites, or none under differential privacy, showed their features"
        )
    recall = f"mean recall {state['gate_recall']:.2f} in cross-validation over sites"
    if "gate" in state:
        return f"guesses a client's cluster from its mean features ({recall})"
    return f"gives the global model: features do not tell the clusters apart ({recall})"
