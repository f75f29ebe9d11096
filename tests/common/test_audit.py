import hashlib
import json
import tempfile
from pathlib import Path

import pytest
from flwr.app import Message, RecordDict
from hypothesis import given
from hypothesis import strategies as st

from vitalfed.clients.agent.audit import SiteAudit
from vitalfed.common import RunError, audit
from vitalfed.protocol import flower
from vitalfed.reports.audit_summary import summarise


def write(folder, texts):
    for text in texts:
        audit.append(folder, [audit.entry("note", text=text)])
    return folder / audit.FILE


@given(st.lists(st.text(max_size=300), min_size=1, max_size=4), st.data())
def test_any_text_is_kept_and_any_changed_byte_shows(texts, data):
    with tempfile.TemporaryDirectory() as name:
        path = write(Path(name), texts)
        assert [own["text"] for own in audit.verified(path)] == texts
        content = bytearray(path.read_bytes())
        content[data.draw(st.integers(0, len(content) - 1))] ^= data.draw(st.integers(1, 255))
        path.write_bytes(content)
        with pytest.raises(RunError):
            list(audit.verified(path))


def test_the_chain_can_be_checked_as_the_docs_say(tmp_path):
    previous = "0" * 64
    for line in write(tmp_path, "abc").read_text().splitlines():
        content, own = line[: line.rindex(', "hash"')] + "}", json.loads(line)
        assert (own["previous"], own["hash"]) == (previous, hashlib.sha256(content.encode()).hexdigest())
        previous = own["hash"]


@pytest.mark.parametrize("kept", [(1, 2), (0, 2), (0, 1), (0, 2, 1), ()])
def test_lost_or_moved_lines_show_even_after_more_are_added(tmp_path, kept):
    lines = (path := write(tmp_path, "abc")).read_text().splitlines(keepends=True)
    path.write_text("".join(lines[place] for place in kept))
    for _ in range(2):
        with pytest.raises(RunError, match=r"does not follow|last lines are missing"):
            summarise(tmp_path)
        write(tmp_path, "d")


def test_a_line_cut_off_by_a_crash_does_no_harm(tmp_path):
    with (path := write(tmp_path, "ab")).open("a") as log:
        log.write('{"format": 1, "time": "20' + "x" * 999)
    assert summarise(path).entries == 2
    assert summarise(write(tmp_path, "c")).entries == 3


def test_a_log_written_anew_shows_against_a_noted_hash_or_the_other_end(tmp_path):
    facts = {"site": "a", "request": "1", "run": "r"}
    audit.append(tmp_path / "run", [audit.entry("received", **facts, **audit.message_facts(b"weights"))])
    for name, data in (("true", b"weights"), ("forged", b"nothing")):
        audit.append(tmp_path / name, [audit.entry("sent", **facts, **audit.message_facts(data))])
    true = summarise(tmp_path / "true", against=tmp_path / "run")
    assert (true.matched, summarise(write(tmp_path / "true", "a"), head=true.head).entries) == (1, 2)
    with pytest.raises(RunError, match="lacks 1 of the replies"):
        summarise(tmp_path / "forged", against=tmp_path / "run")
    with pytest.raises(RunError, match="no entry with the hash"):
        summarise(tmp_path / "forged", head=true.head)


def test_nothing_leaves_a_site_that_cannot_write_its_log(tmp_path):
    flower.become_coordinator(1)
    request = Message(RecordDict(), 7, "query")
    flower.address(request, "1")
    (tmp_path / audit.FILE).mkdir()
    data = SiteAudit(tmp_path, "a", lambda: None).release(request, 0, Message(RecordDict(), reply_to=request))
    assert flower.decode(data).error.reason == "it cannot write its audit log"
