import json
import shutil
from datetime import UTC, datetime, timedelta

import pytest

from browser import DESKTOP, PHONE, fetch, samples
from vitalfed.common.progress import TRAINING, Progress, RoundLog, SiteStatus, Status
from vitalfed.reports.live.server import serving
from vitalfed.reports.live.standing import ListedRun, LiveFederation
from vitalfed.server.federation.enrolment import Federation
from vitalfed.server.federation.members import Credential

MARKUP = "<script>alert(1)</script> {{ 7 * 7 }}"


@pytest.fixture
def federation(tmp_path):
    return Federation.create(tmp_path / "fed", "127.0.0.1")


def shown(federation, runs=(), online=()):
    return LiveFederation(federation, online=lambda: online, runs=lambda: runs)


def done(number, folder, text="a report"):
    folder.mkdir(exist_ok=True)
    (folder / "report.html").write_text(text)
    return ListedRun(number, "server tabular", folder, "done")


def test_sites_the_queue_and_past_runs_are_shown_as_text(browser, federation, tmp_path, ecg_run):
    for number, (name, days) in enumerate(((MARKUP, 14), ("north", 1), ("south", 14))):
        federation.invite(name, tmp_path / f"{number}.kit", days=days)
    federation.revoke("south")
    runs = [
        ListedRun(1, "server ecg-anomaly", ecg_run, "done", ended=datetime(2025, 3, 4, 5, 6).astimezone()),
        ListedRun(2, MARKUP, tmp_path / MARKUP, "failed", cause=f"no column {MARKUP}"),
        ListedRun(3, "server tabular", tmp_path / "now", "running"),
        ListedRun(4, "describe tabular", tmp_path / "next", "queued"),
    ]
    live = shown(federation, runs, {MARKUP})
    rounds = [RoundLog(seconds=1, sites=1, figures={"training_loss": 1 / n}) for n in (1, 2)]
    with serving(live, "127.0.0.1:0") as url:
        with live.watching(Progress(), recipe="tabular", private=False) as progress:
            progress.follow(lambda: Status([SiteStatus(MARKUP, True, records=1234)], rounds, stalled=True))
            progress.stage(TRAINING, total=9)
            for width in (PHONE, DESKTOP):
                page = browser.open(url, width)
                assert page["names"] == ["4", "2", "1", "north", MARKUP, "south"]
                for words in ("1 of 2", "Run 3", "2 of 9", "1,234", f"no column {MARKUP}", "03-04 05:06"):
                    assert words in page["text"]
                assert page["pictures"]
            assert fetch(url, "/health")[0] == 503
            assert samples(url)["vitalfed_rounds_total",] == 2
        status, health = fetch(url, "/health")
        assert (status, json.loads(health)["stage"], json.loads(health)["runs_queued"]) == (200, "Idle", 1)
        now = samples(url)
        assert (now["vitalfed_runs", "failed"], now["vitalfed_site_online", "north"]) == (1, 0)
        (link,) = page["links"]
        assert len(browser.open(link, DESKTOP)["pictures"]) > 1


def test_only_the_report_of_a_listed_run_that_is_done_is_served(federation, tmp_path):
    runs = [
        done(n, tmp_path / name, name) for n, name in enumerate(("a", "again", "again", "link", "gone"), 1)
    ]
    runs.append(ListedRun(6, "server tabular", done(6, tmp_path / "taken").out, "failed"))
    runs.append(ListedRun(7, "server tabular", tmp_path / "a", "failed"))
    (tmp_path / "link/report.html").unlink()
    (tmp_path / "link/report.html").symlink_to(federation.folder / "authority.key")
    shutil.rmtree(tmp_path / "gone")
    with serving(shown(federation, runs), "127.0.0.1:0") as url:
        answers = {number: fetch(url, f"/runs/{number}/report.html") for number in range(9)}
        assert {n: text for n, (status, text) in answers.items() if status != 404} == {1: "a", 3: "again"}
        assert fetch(url, "/runs")[1].count("/report.html") == 2
        for route in (
            "1/model.npz",
            "1/../../fed/authority.key",
            "a/report.html",
            "9" * 5000 + "/report.html",
        ):
            assert fetch(url, f"/runs/{route}")[0] == 404
        assert fetch(url, "/runs/1/report.html", Host="other.example")[0] == 403


def test_a_large_federation_has_a_short_overview_with_trouble_first(federation, tmp_path, monkeypatch):
    def kit(number):
        days = 10 if number >= 995 else 800
        return Credential(site=f"s{number:03}", serial="1", expires=datetime.now(UTC) + timedelta(days))

    kits = {own.site: own for own in map(kit, range(1000))}
    monkeypatch.setattr(federation, "standing", lambda: kits)
    runs = [ListedRun(n, "server tabular", tmp_path / f"run-{n}", "failed", "x" * 9999) for n in range(500)]
    with serving(shown(federation, runs, kits.keys() - {"s500"}), "127.0.0.1:0") as url:
        overview, sites, listed = (fetch(url, route)[1] for route in ("/", "/sites", "/runs"))
    assert len(overview) < 40_000
    assert "999 of 1,000" in overview
    assert overview.index(">s999<") < overview.index(">s500<") < overview.index(">s000<")
    assert (sites.count("enrolled"), sites.count("expires on"), listed.count(">failed<")) == (1000, 5, 500)
    assert "refresh" not in sites + listed


def test_a_damaged_federation_is_named_on_the_page(federation):
    (federation.folder / "coordinator.crt").write_text("")
    assert "coordinator.crt is damaged" in shown(federation).page().decode()
