import json
import re
import socket

import pytest

from browser import DESKTOP, PHONE, fetch, samples
from harness import free_port, wait_until
from vitalfed.common import InputError
from vitalfed.common.progress import Progress, SiteStatus, Status
from vitalfed.datasets.hrv.synthetic import write_cohort
from vitalfed.reports.live.run import LiveRun
from vitalfed.reports.live.server import serving
from vitalfed.server.federation.enrolment import Federation

NAMES = ["<script>", '=1+1 "\\']


def test_a_private_run_is_followed_through_the_loss_of_its_quorum(browser, tmp_path, start):
    federation = Federation.create(tmp_path / "fed", f"127.0.0.1:{free_port()}")
    (tmp_path / "data").mkdir()
    write_cohort(tmp_path / "data", seed=0, groups=1)
    for number, name in enumerate(NAMES):
        federation.invite(name, tmp_path / f"{number}.kit")
    settings = ("--epsilon", 8, "--set", "rounds=5000", "--set", "dp_steps=1", "--set", "offline_wait=0")
    server = start("server", federation.folder, "tabular", "--out", tmp_path / "run", *settings)
    server.wait_for("Waiting for sites")
    url = re.search(r"Live page: (http://127\.0\.0\.1:\d+/)", server.output)[1]
    assert "0 of 2" in browser.open(url, PHONE)["text"]

    agents = [
        start("agent", tmp_path / f"{n}.kit", "--data", tmp_path / "data", "--state", tmp_path / f"state-{n}")
        for n in range(2)
    ]
    wait_until(lambda: samples(url)["vitalfed_rounds_total",] >= 3)
    assert json.loads(fetch(url, "/health")[1])["sites_online"] == 2
    agents[1].process.kill()
    wait_until(lambda: fetch(url, "/health")[0] == 503)
    server.wait_for("Waiting up to")

    now = samples(url)
    assert [now["vitalfed_site_online", name] for name in NAMES] == [1, 0]
    assert now["vitalfed_rounds_total",] == len(list((tmp_path / "run/checkpoints").glob("round-*")))
    assert 0 < now["vitalfed_site_epsilon", NAMES[0]] < 8
    for width in (PHONE, DESKTOP):
        page = browser.open(url, width)
        assert page["names"][:2] == NAMES
        epsilon = max(now["vitalfed_site_epsilon", name] for name in NAMES)
        for words in ("1 of 2", "Too few sites", f"{NAMES[1]} disconnected", f"ε {epsilon:.2f}"):
            assert words in page["text"]


def test_curves_are_drawn_as_a_simulation_goes_on(browser, tmp_path, start):
    (tmp_path / "data").mkdir()
    write_cohort(tmp_path / "data", seed=0, groups=1)
    address = f"127.0.0.1:{free_port()}"
    options = ("--data", tmp_path / "data", "--out", tmp_path / "run", "--set", "rounds=100000")
    start("simulate", "tabular", *options, "--live", address).wait_for("Round ")
    page = browser.open(f"http://{address}/", PHONE)
    assert page["pictures"]
    assert "no differential privacy" in page["text"]
    assert samples(f"http://{address}")["vitalfed_curve", "training_loss"] > 0


def test_the_server_is_read_only_and_answers_only_to_local_names():
    with serving(LiveRun(Progress(), recipe="tabular", private=False), "127.0.0.1:0") as url:
        assert fetch(url, Host="localhost:8000")[0] == 200
        assert fetch(url, Host="other.example")[0] == 403
        assert fetch(url, "/../run.json")[0] == 404
        assert fetch(url, method="POST")[0] == 501
        assert fetch(url, method="HEAD") == (200, "")
    with pytest.raises(ConnectionRefusedError):
        fetch(url)


def test_a_taken_port_is_an_error_only_if_it_was_asked_for(monkeypatch):
    run = LiveRun(Progress(), recipe="tabular", private=False)
    with socket.create_server(("127.0.0.1", 0)) as other:
        monkeypatch.setattr("vitalfed.reports.live.server._DEFAULT", other.getsockname())
        with serving(run, None) as url:
            assert fetch(url, "/health")[0] == 200
        with pytest.raises(InputError, match="--live"), serving(run, f"127.0.0.1:{other.getsockname()[1]}"):
            pass


def test_of_thousands_of_sites_the_page_lists_those_in_trouble():
    sites = [SiteStatus(f"site-{n:04d}", online=n != 2998, fault="late" * (n == 2999)) for n in range(3000)]
    run = LiveRun(Progress(), recipe="tabular", private=False)
    run.follow(lambda: Status(sites))
    page = run.page().decode()
    assert re.findall(r"site-\d+", page) == [f"site-{n:04d}" for n in (2999, 2998, *range(198))]
    assert "200 of the 3,000 sites" in page
