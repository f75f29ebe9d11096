"""One site in five sends updates that pass every check, and pull the model the wrong way."""

from pathlib import Path
from typing import get_args

import pytest
from pydantic import AnyUrl, ImportString
from sklearn.datasets import load_breast_cancer

from harness import cohort_of
from vitalfed.datasets import Records
from vitalfed.datasets.dealing import share_out
from vitalfed.datasets.ecg.synthetic import synthetic_beats
from vitalfed.datasets.scoring import add_tallies
from vitalfed.protocol import flower
from vitalfed.protocol.array_records import from_record, to_record
from vitalfed.protocol.general import Describe
from vitalfed.recipes import Tabular, TabularSettings, get_recipe
from vitalfed.recipes.catalogue import RECIPES
from vitalfed.server.coordinator import Coordinator

CANCER = load_breast_cancer()
TABLE = Records.of(CANCER.data, CANCER.target, classes=("a", "b"), features=CANCER.feature_names.tolist())


def contrary(site, data):
    reply = flower.decode(data)
    if site == "site-3" and reply.metadata.message_type.startswith("train"):
        reply.content["arrays"] = to_record(
            {k: -6 * v for k, v in from_record(reply.content["arrays"]).items()}
        )
    return flower.encode(reply)


@pytest.mark.parametrize(
    ("name", "values"), [("tabular", {"rounds": 10}), ("ecg-anomaly", {"rounds": 3, "features": 256})]
)
def test_median_and_trimmed_mean_hold_with_one_bad_site_in_five(name, values):
    shares = share_out(TABLE if name == "tabular" else synthetic_beats(1200, 0), 5, 0)

    def uar(strategy, tap):
        cohort, settings = cohort_of(name, shares, tap=tap, strategy=strategy, **values)
        outcome = Coordinator(cohort.job, 5, 5).conduct(get_recipe(name).method(settings), cohort._grid)
        assert not outcome.dropped
        return add_tallies(outcome.test.values())["test"].figures()["uar"]

    clean = uar("fedavg", None)
    assert uar("fedavg", contrary) < clean - 0.15
    assert min(uar("median", contrary), uar("trimmed_mean", contrary)) > clean - 0.03


def test_the_free_text_that_travels_names_only_things_inside_the_data():
    def is_text(annotation):
        return annotation is str or any(map(is_text, get_args(annotation)))

    travelling = {
        name
        for recipe in RECIPES.values()
        for name in recipe.job(recipe.settings()).settings
        if is_text(recipe.settings.model_fields[name].annotation)
    }
    columns = {
        "axes",
        "columns",
        "exclude",
        "categories",
        "lead",
        "sheet",
        *(n for n in travelling if n.endswith("_column")),
    }
    labels = {"classes", "normal_label", "control_labels", "condition_labels"}
    # A zone and a code page are looked up in the system's lists, and only the guest reads test_source.
    assert travelling - columns - labels == {"time_zone", "encoding", "test_source"}


def test_a_setting_that_is_a_path_an_import_or_a_url_stays_the_sites_own():
    class Reaching(TabularSettings):
        table: tuple[Path, ...] = ()
        code: ImportString | None = None
        source: AnyUrl | None = None

    class Own(Tabular):
        settings = Reaching

    assert Own().own_settings() == {"table", "code", "source"}
    cohort, _ = cohort_of("imu-balance", {"a": TABLE})
    cohort.job.settings["weights"] = "weights.pt"
    assert "may not set what is the site's own" in cohort.try_ask(Describe())[1]["a"]
