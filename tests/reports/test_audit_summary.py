"""Logs of agents that left a plain app's run unnamed, and the ways to name a log."""

import pytest

from vitalfed.cli.audit import audit as show
from vitalfed.common import InputError, audit
from vitalfed.protocol.flower_project import MAY_START
from vitalfed.reports.audit_summary import summarise


def run(name="", recipe=""):
    return audit.entry("run", site="a", run=name, recipe=recipe, settings={})


def sent(name="", asked="train", **more):
    return audit.entry("sent", site="a", run=name, request="1", asked=asked, bytes=10, sha256="0", **more)


def test_replies_that_name_no_run_go_to_the_run_that_asked_to_start_or_else_stand_apart(tmp_path, capsys):
    entries = [run(), sent(), run("r0", "tabular"), sent("r0", epsilon=2.0), run(), sent(epsilon=2.0)]
    for name, count in {"r1": 2, "r2": 3}.items():
        entries += [run(name, "flower:app 1"), sent(name, MAY_START), run(), *[sent(epsilon=2.0)] * count]
    audit.append(tmp_path, entries)
    found = [
        (own.run, own.sites["a"].replies["train"], own.sites["a"].epsilon) for own in summarise(tmp_path).runs
    ]
    assert found == [("", 1, None), ("r0", 1, 2.0), ("", 1, None), ("r1", 2, None), ("r2", 3, None)]
    show(state=tmp_path)
    output = capsys.readouterr().out
    assert "run  of" not in output
    assert output.count("runs of plain Flower apps, which this log does not name") == 2


def test_a_wrong_state_or_data_is_named(tmp_path):
    with pytest.raises(InputError, match="no such state folder"):
        show(state=tmp_path / "missing")
    with pytest.raises(InputError, match="no agent has kept a log"):
        show(data=tmp_path)
    with pytest.raises(InputError, match="not both"):
        show(tmp_path, state=tmp_path)


def test_a_run_that_was_only_refused_is_not_said_to_lack_privacy(tmp_path, capsys):
    refusal = sent("r0", declined="it waits for approval")
    audit.append(tmp_path, [run("r0", "tabular"), refusal, refusal])
    show(state=tmp_path)
    assert "a sent 20 bytes, all in refusals" in capsys.readouterr().out
    audit.append(tmp_path, [sent("r0")])
    show(state=tmp_path)
    assert "a sent 30 bytes, with no differential privacy" in capsys.readouterr().out
