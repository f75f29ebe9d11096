"""Every method is stopped at message after message, and resumed from its folder with fresh sites."""

from contextlib import nullcontext
from itertools import count

import numpy as np
import pytest
from sklearn.datasets import make_classification

from harness import cohort_of
from vitalfed import reports
from vitalfed.common.progress import Progress
from vitalfed.datasets import Records
from vitalfed.datasets.dealing import share_out
from vitalfed.datasets.ecg.synthetic import synthetic_beats
from vitalfed.datasets.hrv.synthetic import write_cohort
from vitalfed.recipes import get_recipe
from vitalfed.runtime.run import Run
from vitalfed.runtime.study.conduct import deploy
from vitalfed.server.run_folder import RunFolder

X, Y = make_classification(150, 6, random_state=0)
TABLE = Records.of(X, Y, classes=("a", "b"), features=list("uvwxyz"), ids=[str(n) for n in range(150)])


class PowerCut(BaseException):
    pass


def shares_of(name, folder):
    recipe = get_recipe(name)
    if name == "heart-sound":
        shares = recipe.shares(TABLE, 2, 0)
        recipe.write(shares.pop("guest"), folder)
        return shares
    if name == "hrv-clusters":
        write_cohort(folder, seed=0, groups=2)
        people = recipe.read(folder, recipe.settings())
        return share_out(people.take(np.isin(people.subjects, np.unique(people.subjects)[:8])), 8, 0)
    return share_out(synthetic_beats(150, 0) if name == "ecg-anomaly" else TABLE, 3, 0)


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("ecg-anomaly", {"rounds": 2, "epochs": 1, "features": 32}),
        ("hrv-clusters", {"rounds": 1, "cluster_rounds": 2, "clusters": 2, "min_cluster_size": 1}),
        ("tabular", {"rounds": 3, "strategy": "fedadam"}),
        ("tabular", {"model": "extra_trees", "trees": 3, "max_depth": 3, "secure_aggregation": True}),
        (
            "heart-sound",
            {
                "pu_method": "naive",
                "naive_trees": (1, 1, 1),
                "key_bits": 2048,
                "top_k": 4,
                "trees": 1,
                "bins": 4,
            },
        ),
    ],
)
def test_a_run_stopped_anywhere_resumes_to_the_same_model(tmp_path, monkeypatch, name, values):
    monkeypatch.setattr(reports, "write_report", lambda folder: None)
    (data := tmp_path / "data").mkdir()
    shares, recipe = shares_of(name, data), get_recipe(name)

    def attempt(out, cut):
        replies = count()

        def tap(site, reply):
            if next(replies) == cut:
                raise PowerCut
            return reply

        cohort, settings = cohort_of(name, shares, tap=tap, states=tmp_path / "states", **values)
        run = Run(recipe, settings, tmp_path / out, runtime="grpc", progress=Progress(), resume=True)
        guest = data if name == "heart-sound" else None
        results = deploy(run, lambda: nullcontext(cohort._grid), len(shares), (), guest)
        model = RunFolder(tmp_path / out).load_model().arrays
        arrays = {key: array.tolist() for key, array in model.items() if key != "names"}
        return next(replies), (arrays, results.scores, [log.figures for log in results.rounds])

    messages, whole = attempt("whole", None)
    for cut in np.linspace(0, messages - 1, 4 if name == "heart-sound" else 8).round():
        with pytest.raises(PowerCut):
            attempt(f"cut-{cut}", cut)
        asked, resumed = attempt(f"cut-{cut}", None)
        assert resumed == whole
    assert asked < messages / 2
