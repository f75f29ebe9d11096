import numpy as np
import pytest
import torch

from harness import cohort_of, free_port, metrics_of, rows_of, vitalfed
from vitalfed.common import InputError
from vitalfed.protocol.general import Describe
from vitalfed.recipes import get_recipe, predict, simulate
from vitalfed.server.run_folder import RunFolder

RECIPE = get_recipe("imu-balance")


def write_study(folder, people, seed):
    """Patients have a 5 Hz tremor."""
    rng, time, lines = np.random.default_rng(seed), np.arange(500) / 50, ["file,subject,label"]
    folder.mkdir(parents=True)
    for person in range(people):
        for trial in range(2):
            axes = 0.02 * rng.normal(size=(3, 500)) + person % 2 * 0.2 * np.sin(
                31 * time + rng.random((3, 1)) * 6
            )
            name = f"{person}-{trial}.csv"
            np.savetxt(
                folder / name, np.vstack([time, axes]).T, "%.4f", ",", header="time,x,y,z", comments=""
            )
            lines.append(f"{name},{person:03},{('control', 'patient')[person % 2]}")
    (folder / "labels.csv").write_text("\n".join(lines))
    return folder


def test_the_small_cnn_needs_no_weights_and_sub_folders_can_be_compared_as_sites(tmp_path):
    for seed, site in enumerate(("north", "south")):
        write_study(tmp_path / "data" / site, 20, seed)
    arguments = ("--data", tmp_path / "data", "--sites", "folders", "--set", "model=cnn", "--set", "rounds=8")
    done = vitalfed("simulate", "imu-balance", *arguments, "--compare", "--out", tmp_path / "run")
    metrics, results = metrics_of(tmp_path / "run"), RunFolder(tmp_path / "run").load_results()
    assert (metrics["test"]["n"], metrics["test_by_subject"]["n"], metrics["test_by_subject"]["auc"]) == (
        16,
        8,
        1,
    )
    assert metrics["baselines"]["pooled"]["n"] == metrics["baselines"]["standalone"]["n"] == 16
    assert [(s.name, s.standalone["n"], s.test["n"], s.pooled["n"]) for s in results.sites] == [
        ("north", 8, 8, 8),
        ("south", 8, 8, 8),
    ]
    assert "Alone  Federated  Pooled" in done.stdout
    assert "Does joining help?" in (tmp_path / "run" / "report.html").read_text()
    rows = rows_of(vitalfed("predict", tmp_path / "run", write_study(tmp_path / "new", 4, 9)))
    assert [row["prediction"] for row in rows] == [row["label"] for row in rows]


def test_comparing_shows_a_site_that_joining_harms(tmp_path):
    recipe, x = get_recipe("tabular"), np.random.default_rng(0).normal(size=(3, 200, 2))
    for site, own, flipped in zip("abc", x, (0, 0, 1), strict=True):
        (tmp_path / "data" / site).mkdir(parents=True)
        rows = np.column_stack([own, (own[:, 0] > 0) ^ flipped])
        np.savetxt(tmp_path / "data" / site / "t.csv", rows, "%g", ",", header="u,v,label", comments="")
    settings = recipe.settings(rounds=10)
    results = simulate(
        recipe,
        tmp_path / "data",
        out=tmp_path / "run",
        settings=settings,
        sites="folders",
        folds=2,
        compare=True,
    )
    alike, _, odd = results.sites
    assert odd.test["n"] == pytest.approx(200)
    assert min(alike.test["uar"], alike.pooled["uar"], odd.standalone["uar"]) > 0.8 > 0.2 > odd.test["uar"]


def test_the_coordinator_cannot_name_a_file_at_a_site(tmp_path):
    cohort, _ = cohort_of("imu-balance", {"a": write_study(tmp_path / "a", 2, 0)}, model="cnn")
    job = cohort.job.model_copy(
        update={"settings": cohort.job.settings | {"weights": str(tmp_path / "x.pt")}}
    )
    assert cohort.only(["a"], job=job).try_ask(Describe())[1] == {
        "a": "a run may not set what is the site's own, such as a file's name"
    }


@pytest.fixture
def weights(real_data):
    pytest.importorskip("torchvision")
    return next((real_data / "weights").glob("*.pt"))


def test_agents_embed_with_their_own_weights_and_only_the_head_travels(tmp_path, weights, start):
    vitalfed("init", tmp_path / "fed", "--host", f"127.0.0.1:{free_port()}")
    vitalfed("invite", tmp_path / "fed", "a", "--out", tmp_path / "a.kit")
    data = write_study(tmp_path / "data", 20, 0)
    start(
        "agent",
        tmp_path / "a.kit",
        "--data",
        data,
        "--state",
        tmp_path / "state",
        "--set",
        f"weights={weights}",
    )
    vitalfed("server", tmp_path / "fed", "imu-balance", "--out", tmp_path / "run", "--set", "rounds=10")
    head = RunFolder(tmp_path / "run").load_model().arrays["weights"]
    assert len(head) == 1281 * 100 + 101 * 100 + 101 * 2
    assert RunFolder(tmp_path / "run").load_results().sites[0].bytes_sent < 10.5 * head.nbytes
    assert list((tmp_path / "state" / "embeddings").rglob("*.npz"))

    rows = list(predict(tmp_path / "run", [data], assignments=[f"weights={weights}"]).rows())
    assert np.mean([row["prediction"] == row["label"] for row in rows]) > 0.9
    other = {name: value * 2 for name, value in torch.load(weights, weights_only=True).items()}
    torch.save(other, tmp_path / "other.pt")
    with pytest.raises(InputError, match="same settings and weights"):
        predict(tmp_path / "run", [data / "0-0.csv"], assignments=[f"weights={tmp_path / 'other.pt'}"])


def test_imu_pads(tmp_path, real_data):
    settings = RECIPE.settings()
    records = RECIPE.read(real_data / "imu-pads", settings)
    results = simulate(RECIPE, records, out=tmp_path, settings=settings)
    by_person = results.scores["test_by_subject"].figures
    assert (len(results.sites), by_person["n"], results.classes) == (4, 57, ["control", "patient"])
    assert by_person["auc"] > 0.7
