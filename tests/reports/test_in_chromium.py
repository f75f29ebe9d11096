import shutil

import numpy as np
import pytest

from browser import DESKTOP, PHONE
from harness import metrics_of
from vitalfed.datasets.hrv.synthetic import write_cohort
from vitalfed.recipes import get_recipe, simulate
from vitalfed.reports import write_report
from vitalfed.server.run_folder import RunFolder

NAMES = ["<script>alert(1)</script>", "=1+1", "W" * 64]
SETTINGS = {
    "hrv-clusters": {"rounds": 2, "cluster_rounds": 1, "clusters": 2},
    "tabular": {"rounds": 2, "epsilon": 8},
    "actigraphy": {"trees": 3, "max_depth": 2, "augmented_days": 5},
    "imu-balance": {"rounds": 2, "model": "cnn"},
    "heart-sound": {"supervised": True, "trees": 2, "encryption": "none"},
}


def write_data(recipe, folder):
    folder.mkdir()
    rng, labels = np.random.default_rng(0), ["control", "patient"] * 40
    if recipe in ("hrv-clusters", "tabular"):
        write_cohort(folder, seed=0)
    elif recipe == "heart-sound":
        rows = [
            f"r{i},{label},{','.join(map(str, rng.normal(i % 2, 1, 4)))}" for i, label in enumerate(labels)
        ]
        (folder / "t.csv").write_text("\n".join(["id,label,a,b,c,d", *rows]))
    else:
        for i in range(16):
            if recipe == "actigraphy":
                rows = [
                    "time,counts",
                    *(f"{1709251200 + 60 * t},{rng.poisson(9 + i % 2)}" for t in range(1440)),
                ]
            else:
                rows = [
                    "time,x,y,z",
                    *(f"{t / 50},{rng.normal()},{rng.normal()},{rng.normal()}" for t in range(510)),
                ]
            (folder / f"p{i}.csv").write_text("\n".join(rows))
        rows = [f"p{i}.csv,p{i},{labels[i]}" for i in range(16)]
        (folder / "labels.csv").write_text("\n".join(["file,subject,label", *rows]))
    return folder


@pytest.mark.parametrize("name", ["ecg-anomaly", *SETTINGS])
def test_a_report_fits_a_phone_and_names_stay_text(browser, tmp_path, ecg_run, name):
    run = tmp_path / "run"
    if name in SETTINGS:
        recipe, data = get_recipe(name), write_data(name, tmp_path / "data")
        simulate(recipe, data, out=run, settings=recipe.settings(**SETTINGS[name]))
    else:
        shutil.copytree(ecg_run, run)
    results = RunFolder(run).load_results()
    for site, nasty in zip(results.sites, NAMES, strict=False):
        site.name = nasty
    RunFolder(run).save_results(results)
    for width in (PHONE, DESKTOP):
        page = browser.open(write_report(run).as_uri(), width)
        assert page["pictures"] or results.privacy()
        assert set(NAMES[: len(results.sites)]) <= set(page["names"])
        assert f"{metrics_of(run)['test']['accuracy']:.3f}" in page["text"]
