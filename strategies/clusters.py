"""Personalised federated cluster models (PFCM, Yoo et al. 2021) at the coordinator."""

from collections.abc import Collection, Iterable, Iterator
from dataclasses import replace

import numpy as np

from ..common.files import Arrays
from ..common.metrics import Tally
from ..models.clustering import Gate, best_cut, build_tree, cut
from ..protocol import flower
from ..protocol.classifier import Compare, Gain, Probe
from ..protocol.general import Description, Part
from ..protocol.private import Measure
from ..protocol.settings.classifier import GAINS, LearnerSettings
from .classifier import GlobalClassifier
from .cluster_charts import dendrogram, sizes_chart
from .cohort.averaging import weighted_average
from .cohort.cohort import Cohort
from .method import Findings, tally_at
from .scaling import exact_scaling, summarise

# Clusters are kept if they lower the validation loss by this much, and by this many standard errors.
_LEAST_GAIN = 0.01
_EVIDENCE = 3.0
_MODEL = ("weights", "scaling", "anchor", "directions", "clusters", "gate")


class Clusters(GlobalClassifier):
    """FedAvg warm-up, one round that collects and clusters the updates, then FedAvg in each cluster.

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
        counts, totals = np.stack([reply.moments[:2] for reply in sums.values()], axis=1)
        profiles = scaling(np.where(counts > 0, totals / np.maximum(counts, 1), np.nan))
        shown = counts.any(axis=1)
        profiled = {"profiles": profiles[shown], "profiled": _ids(sums)[shown]}
        return self._first_model(scaling) | _unclustered(sites) | profiled

    def advance(self, cohort: Cohort, number: int, state: Arrays) -> tuple[Arrays, dict[str, float]]:
        if number == self._settings.rounds + 1:
            return self._cluster(cohort, number, state)
        state, figures = super().advance(cohort, number, state)
        if "clusters" in state:
            trained = [
                self._train(weighted_average(), group, number, weights, state)
                for group, weights in self._groups(cohort, state)
            ]
            state["clusters"] = np.stack([weights for weights, _ in trained])
            if not cohort.job.private:
                losses, sizes = [loss or 0.0 for _, loss in trained], np.bincount(state["members"])[1:]
                figures["training_loss_in_clusters"] = float(np.average(losses, weights=sizes))
        return state, figures

    def _cluster(self, cohort: Cohort, number: int, state: Arrays) -> tuple[Arrays, dict[str, float]]:
        settings, anchor = self._settings, state["weights"]
        probe = self._request(Probe, number, anchor, state)
        replies = cohort.ask(probe)
        if len(replies) < 2:
            return state, {}
        state = state | _unclustered(replies)
        updates = np.stack([reply.weights - anchor for reply in replies.values()])
        say = np.array([probe.say(reply) for reply in replies.values()])
        tree, distances = build_tree(updates, metric=settings.metric, linkage=settings.linkage)
        count = min(settings.clusters or best_cut(tree, distances), len(updates))
        members = cut(tree, count, min_size=settings.min_cluster_size)
        state = state | {"tree": tree}
        if count == 1 or not members.any():
            return state, {}

        directions = np.stack(
            [np.average(updates, axis=0, weights=say * (members == k)) for k in range(1, members.max() + 1)]
        ).astype(np.float32)
        found = {
            "members": members,
            "anchor": anchor,
            "directions": directions,
            "clusters": anchor + directions,
        }
        together = (anchor + np.average(updates, axis=0, weights=say)).astype(np.float32)
        gain, evidence = _evidence(list(self._gains(cohort, state | found | {"weights": together}).values()))
        state |= {"evidence": np.array([count, gain, evidence])}
        if settings.clusters is None and (gain < _LEAST_GAIN or evidence < _EVIDENCE):
            return state, {}

        if cohort.job.private:
            return state | found, {}
        cluster_of = dict(zip(state["nodes"].tolist(), members.tolist(), strict=True))
        own = np.array([cluster_of.get(node, 0) for node in state["profiled"].tolist()], np.int64)
        gate, recall = Gate.fit(state["profiles"][own > 0], own[own > 0], len(directions))
        found |= {"gate": gate.coefficients} if gate else {}
        found |= {} if recall is None else {"gate_recall": np.array(recall)}
        return state | found, {}

    def _groups(self, cohort: Cohort, state: Arrays) -> Iterator[tuple[Cohort, np.ndarray]]:
        """Each cluster's sites, with that cluster's weights."""
        for number, weights in enumerate(state.get("clusters", ()), 1):
            yield cohort.only(_names(cohort, state["nodes"][state["members"] == number])), weights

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
        if cohort.job.private:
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
