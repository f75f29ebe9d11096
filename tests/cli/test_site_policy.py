"""The policy and approval, with real coordinator and agent processes."""

import re
import shutil

import numpy as np
import pytest

from harness import ROOT, free_port, metrics_of, vitalfed
from vitalfed.cli.site.policy import policy
from vitalfed.server.federation.enrolment import Federation

TREES = ("--live", "off", "--set", "label_column=ill", "--set", "model=id3")


@pytest.fixture
def federation(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path / "home"))
    monkeypatch.chdir(tmp_path)
    return Federation.create(tmp_path / "fed", f"127.0.0.1:{free_port()}")


def table_in(folder):
    folder.mkdir()
    rows = [f"{x:.3f},{int(x > 0)}\n" for x in np.random.default_rng(0).normal(size=120)]
    (folder / "study.csv").write_text("".join(["x,ill\n", *rows]))
    return folder


def test_a_site_with_a_budget_joins_no_run_without_privacy_however_it_is_started(tmp_path, federation, start):
    for name in ("link", "file", "slip"):
        federation.invite(name, tmp_path / f"{name}.kit")
    (link := tmp_path / "current").symlink_to(table_in(tmp_path / "january"))
    for data in (link, table_in(tmp_path / "folder")):
        policy(data=data, assignments=["budget=2"])
    policy(state=tmp_path / "state", assignments=["budget=2"])
    link.unlink()
    link.symlink_to(table_in(tmp_path / "february"))

    agents = [
        start("agent", "link.kit", "--data", link),
        start("agent", "file.kit", "--data", "folder/study.csv"),
    ]
    slip = start("agent", "slip.kit", "--data", table_in(tmp_path / "third"), "--state", "staet")
    server = start("server", "fed", "tabular", "--out", "run", *TREES, "--min-sites", 2)
    slip.wait_for("Error")
    assert f"Give --state {tmp_path / 'state'}" in slip.finish(2)
    assert "file, link: its policy demands differential privacy" in server.finish(1)
    for agent in agents:
        assert "a budget of epsilon 2 in all" in agent.output.splitlines()[0] + agent.output.splitlines()[1]


def test_a_run_waits_for_approval_even_with_a_quorum(tmp_path, federation, start):
    policy(data=table_in(tmp_path / "north"), assignments=["approve=true"])
    table_in(tmp_path / "south")
    for name in ("north", "south"):
        federation.invite(name, tmp_path / f"{name}.kit")
        start("agent", f"{name}.kit", "--data", name, "--once")
    server = start("server", "fed", "tabular", "--out", "run", *TREES, "--min-sites", 1)
    server.wait_for("Waiting for approval at north.")
    (run,) = set(re.findall(r"`vitalfed approve (\w+)`", server.output))

    shown = vitalfed("approve", "--data", "north").stdout
    for text in (
        run,
        "Recipe: tabular",
        "NO differential privacy",
        'label_column = "ill"  # NOT THE DEFAULT',
        "  seed = 0",
    ):
        assert text in shown
    assert server.process.poll() is None
    assert '"content": {' not in next((tmp_path / "home").glob("*/north-*/audit.jsonl")).read_text()
    vitalfed("approve", run, "--data", "north")
    server.finish()
    assert metrics_of(tmp_path / "run")["sites"] == 2


def test_a_plain_app_waits_for_approval(tmp_path, federation, start):
    app = shutil.copytree(ROOT / "tests/support/plain_app", tmp_path / "app")
    for name, values in {"a": [1, 3], "b": [4, 8]}.items():
        (tmp_path / name).mkdir()
        np.savetxt(tmp_path / name / "values.txt", values)
        federation.invite(name, tmp_path / f"{name}.kit")
        policy(data=tmp_path / name, assignments=[f"flower_apps={app}", f"approve={name == 'a'}".lower()])
        start("agent", f"{name}.kit", "--data", name, "--node-config", "offset=0")
    server = start("server", "fed", app, "--out", "run")
    server.wait_for("Waiting for approval at a.")
    vitalfed("approve", re.search(r"`vitalfed approve (\w+)`", server.output)[1], "--data", "a")
    server.finish()
    assert float((tmp_path / "run/result.txt").read_text().split()[0]) == 4
