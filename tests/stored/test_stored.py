"""What an earlier vitalfed stored must keep opening. `make.py` adds a release's folder; never remake one.

Each run was trained on generated data, and `scores.json` is what its model said of `input/` then.
"""

import json
import runpy
import shutil
import sys
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np
import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from sklearn.datasets import load_breast_cancer

from vitalfed import reports
from vitalfed.cli.federation.runs import server
from vitalfed.clients.agent.approvals import allowed_runs, require_approval
from vitalfed.common import InputError, audit
from vitalfed.common.progress import Progress
from vitalfed.common.settings import resolve
from vitalfed.datasets import Records
from vitalfed.privacy.accounting import epsilon_of
from vitalfed.privacy.ledger import charges_of, read_entries
from vitalfed.privacy.policy import Policy
from vitalfed.protocol.link.certificates import new_key, serial
from vitalfed.protocol.link.kit import Kit
from vitalfed.protocol.run_settings import Job
from vitalfed.recipes import get_recipe, predict
from vitalfed.reports import write_report
from vitalfed.reports.audit_summary import summarise
from vitalfed.runtime import deployment
from vitalfed.runtime.apps import local_grid
from vitalfed.runtime.run import Run
from vitalfed.runtime.standing.attempt import check_order
from vitalfed.runtime.study.orders import read_order
from vitalfed.server.federation.enrolment import Federation
from vitalfed.server.federation.run_queue import RunQueue
from vitalfed.server.run_folder import RunFolder

HERE = Path(__file__).parent
RELEASES = sorted(HERE.glob("format-*"))
# Of the first release, less was kept.
LATER = RELEASES[1:]


def named(path):
    return path.relative_to(HERE).as_posix()


@pytest.fixture
def set_clock(monkeypatch):
    """Stored certificates expire, so vitalfed's clock is set to a time at which they had not."""

    class Clock(datetime):
        @classmethod
        def now(cls, tz=None):
            return cls.shown.astimezone(tz)

    for name, module in list(sys.modules.items()):
        if name.startswith("vitalfed.") and vars(module).get("datetime") is datetime:
            monkeypatch.setattr(module, "datetime", Clock)
    return lambda moment: setattr(Clock, "shown", moment)


@pytest.fixture
def federation(release, tmp_path, set_clock):
    """A copy, on the day that it was made."""
    folder = shutil.copytree(release / "federation", tmp_path / "federation")
    set_clock(datetime.fromisoformat(next(audit.verified(folder / audit.FILE))["time"]))
    return Federation(folder)


@pytest.mark.parametrize("run", sorted(HERE.glob("format-*/runs/*")), ids=named)
def test_a_stored_run_predicts_as_it_did_and_writes_nothing(run, tmp_path):
    run = shutil.copytree(run, tmp_path / run.name)
    before = {path: path.stat().st_mtime_ns for path in (run, *run.rglob("*"))}
    scores = [row["score"] for row in predict(run, [run / "input"]).rows()]
    assert {path: path.stat().st_mtime_ns for path in (run, *run.rglob("*"))} == before
    assert scores == pytest.approx(json.loads((run / "scores.json").read_text()), abs=1e-3)
    recipe = get_recipe(RunFolder(run).load_model().recipe)
    assert run.name.startswith(recipe.name)
    assert resolve(recipe.settings, config=run / "settings.toml").seed == 5
    if (run / "results.json").exists():
        assert recipe.name in write_report(run).read_text()


@pytest.mark.parametrize("release", RELEASES, ids=named)
def test_a_stored_ledger_and_policy_keep_their_meaning(release):
    state = release / "state"
    policy = Policy.load(state)
    assert (policy.budget, policy.require_masking) == (6, True)
    assert epsilon_of(charges_of(read_entries(state)), delta=policy.delta, unit="record") == pytest.approx(
        2, rel=0.01
    )


@pytest.mark.parametrize("release", LATER, ids=named)
def test_a_stored_state_folder_keeps_its_log_approval_and_model(release, tmp_path):
    state, run = shutil.copytree(release / "state", tmp_path / "state"), release / "runs" / "tabular-private"
    policy, (allowed,), summary = Policy.load(state), allowed_runs(state), summarise(state, against=run)
    assert (policy.approve, policy.person_column, policy.missing) == (True, "subject", ("999",))
    assert summary.matched == sum(summary.runs[0].sites["north"].replies.values()) > 0
    job = Job(recipe=allowed.recipe, settings=allowed.settings, run=allowed.id)
    require_approval(state, name=allowed.name, job=job, terms=allowed.terms, policy=policy)
    scores = [row["score"] for row in predict(state / "models" / allowed.id, [run / "input"]).rows()]
    assert scores == pytest.approx(json.loads((run / "scores.json").read_text()), abs=1e-3)


def table_run(release, out, *, resume=False):
    """What `stopped/` was, before Ctrl-C ended it after round 2."""
    if release in LATER:
        table = np.loadtxt(release / "stopped.csv", delimiter=",")
        x, y = table[:, :4], table[:, 4].astype(int)
    else:
        x, y = load_breast_cancer(return_X_y=True)
    recipe, records = (
        get_recipe("tabular"),
        Records.of(x[:, :4], y, classes=("a", "b"), features=list("wxyz")),
    )
    settings, shares = recipe.settings(model="linear", rounds=4), recipe.shares(records, 2, 0)
    run = Run(recipe, settings, out, runtime="local", progress=Progress(), resume=resume)
    deployment.deploy(run, lambda: local_grid(recipe, 0, shares, {}), 2, (), None)
    return RunFolder(out).load_model().arrays["weights"]


@pytest.fixture
def no_report(monkeypatch):
    monkeypatch.setattr(reports, "write_report", lambda folder: None)


@pytest.mark.parametrize("release", RELEASES, ids=named)
def test_a_stopped_run_resumes_and_its_audit_log_goes_on(release, tmp_path, no_report):
    run, unbroken = (
        shutil.copytree(release / "stopped", tmp_path / "run"),
        table_run(release, tmp_path / "unbroken"),
    )
    assert table_run(release, run, resume=True) == pytest.approx(unbroken, abs=1e-4)
    assert [own["event"] for own in audit.verified(run / audit.FILE)] == ["run", "resumed", "finished"]


@pytest.mark.parametrize("way", ["Run", "coordinate", "command", "command with its flags"])
def test_a_private_imu_run_of_the_first_release_resumes_with_its_images(
    way, tmp_path, monkeypatch, no_report
):
    """The same settings now choose another method, with other defaults for privacy."""
    stored, fed = HERE / "private-imu-1", Federation.create(tmp_path / "fed", "localhost")
    program, out = (
        runpy.run_path(str(stored / "program.py")),
        shutil.copytree(stored / "stopped", tmp_path / "run"),
    )
    for site in ("north", "south"):
        fed.invite(site, tmp_path / site)
    monkeypatch.setattr(deployment, "listening", program["sites"])
    if way == "Run":
        with pytest.raises(InputError, match="began with epsilon = 8"):
            program["conduct"](out, Progress(), epsilon=4)
        with pytest.raises(KeyboardInterrupt):
            program["conduct"](out, program["StopAfterARound"]())
        program["conduct"](out, Progress())
    elif way == "coordinate":
        terms = {"listen": None, "min_sites": None, "progress": Progress(), "resume": True}
        deployment.coordinate(fed, program["RECIPE"], program["settings"](), out=out, **terms)
    else:
        flags = {"epsilon": 8, "assignments": ["rounds=2"]} if "flags" in way else {}
        server(fed.folder, "imu-balance", out, resume=True, live="off", **flags)
    settings = RunFolder(out).load_model().settings
    assert (settings["method"], settings["privacy_unit"], settings["dp_clip"]) == ("images", "record", 1)
    assert program["some_weights"](out) == pytest.approx(
        json.loads((stored / "weights.json").read_text()), abs=1e-4
    )


def test_a_stored_list_of_members_keeps_its_meaning():
    members = Federation(HERE / "format-1" / "federation").members.credentials().values()
    assert [(own.site, own.invitation, bool(own.successor), own.revoked) for own in members] == [
        ("north", True, True, False),
        ("south", True, False, True),
        ("north", False, False, False),
    ]


@pytest.mark.parametrize("release", LATER, ids=named)
def test_stored_kits_are_judged_as_they_were_and_an_invitation_can_be_used(release, federation, set_clock):
    kits = {path.stem: Kit.load(path) for path in (release / "kits").iterdir()}
    assert {kit.site: federation.members.refusal(serial(kit.parsed)) for kit in kits.values()} == {
        "east": None,
        "north": None,
        "south": "it has been revoked",
        "west": "it must first exchange its invitation",
    }
    assert federation.warnings() == []
    request = x509.CertificateSigningRequestBuilder(x509.Name([])).sign(new_key(), hashes.SHA256())
    signed = federation.certify(serial(kits["west"].parsed), request.public_bytes(serialization.Encoding.PEM))
    authority = x509.load_pem_x509_certificate(kits["west"].authority.encode())
    x509.load_pem_x509_certificate(signed.encode()).verify_directly_issued_by(authority)
    assert summarise(federation.folder).events[-1].endswith("enrolled  west")
    set_clock(kits["north"].expires + timedelta(days=1))
    with pytest.raises(InputError, match="expired"):
        Kit.load(kits["north"].path)


@pytest.mark.parametrize("release", LATER, ids=named)
def test_a_stored_queue_still_has_its_waiting_order(federation, tmp_path):
    cancelled, waiting = (queue := RunQueue(federation.folder)).latest()
    assert (cancelled.state, waiting.state, waiting.title) == ("cancelled", "queued", "train tabular")
    order = read_order(queue.open_entries()[0].order).model_copy(update={"out": tmp_path / "run"})
    check_order(order, federation, get_recipe)
    run = deployment.plan(order, get_recipe, invited=federation.sites(), progress=Progress())
    assert (run.invited, run.run.settings.model, run.run.settings.ridge) == (("east", "north"), "logistic", 1)
