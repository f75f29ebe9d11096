"""A recipe written from scratch against the import paths of the first release. Never update its imports."""

import sys
from typing import ClassVar

import numpy as np

from vitalfed.clients.trainer import Trainer
from vitalfed.common.files import Arrays
from vitalfed.common.metrics import TEST, Prediction
from vitalfed.common.payloads import Reply, Request
from vitalfed.common.run_settings import RunSettings
from vitalfed.common.settings import Settings
from vitalfed.datasets import Records
from vitalfed.recipes import Recipe, simulate
from vitalfed.strategies.cohort import Cohort
from vitalfed.strategies.method import Findings, Method


class Sums(Reply):
    sums: Arrays


class AskSums(Request[Sums]):
    message_type: ClassVar[str] = "query.class_sums"
    reply: ClassVar[type[Reply]] = Sums


def nearest(model, records):
    distances = np.linalg.norm(records.x[:, None] - model["means"], axis=2)
    return {TEST: Prediction.of(distances[:, ::-1] / distances.sum(1)[:, None])}


class Site(Trainer):
    def handlers(self):
        return super().handlers() | {AskSums: self.sums}

    def sums(self, request):
        members = np.eye(2)[self.training.y]
        return Sums(sums={"x": members.T @ self.training.x, "n": members.sum(0)})

    def predict(self, request, records):
        return nearest(request.model, records)


class Means(Method):
    rounds = 1

    def start(self, cohort: Cohort, sites):
        return {"means": np.zeros((2, 2))}

    def advance(self, cohort: Cohort, number, state):
        replies = cohort.ask(AskSums()).values()
        x, n = (sum(reply.sums[name] for reply in replies) for name in "xn")
        return {"means": x / n[:, None]}, {}

    def model(self, state):
        return state

    def findings(self, cohort, state):
        return Findings()


class NearestMean(Recipe[RunSettings]):
    name = "nearest-mean"
    title = "The nearer of two class means"
    settings = RunSettings
    reading = Settings
    requests = (AskSums,)

    def read(self, path, settings, features=None):
        return Records.load(path / "all.records.npz")

    def write(self, records, folder):
        records.save(folder / "all.records.npz")

    def method(self, settings):
        return Means()

    def trainer(self, site, records, settings):
        return Site(site, records, settings)

    def predict(self, model, records, settings):
        return nearest(model, records)

    def predictors(self, settings, *, simulated):
        return {TEST: "Nearest mean"}


if __name__ == "__main__":
    y = np.arange(400) % 2
    x = np.random.default_rng(0).normal(size=(400, 2)) + y[:, None] * [8, -4]
    results = simulate(NearestMean(), Records.of(x, y, classes=("a", "b")), out=sys.argv[1])
    print(results.scores[TEST].figures["accuracy"])
