import pytest

from vitalfed.strategies.cohort.quorum import Attendance, ShortfallError

WAITS = "it waits for approval; there, run `vitalfed approve 1`"


def insisted(attendance, *answers):
    """The faults with which a request ends, if the sites give these in turn and then repeat the last."""
    asked = []

    def attempt():
        asked.append(faults := answers[min(len(asked), len(answers) - 1)])
        attendance.require("abc", faults)
        return faults

    attendance.note("abc", faults := attendance.insist(attempt))
    return faults, len(asked)


def test_an_approval_is_waited_for_and_named_once(caplog):
    assert insisted(Attendance(3, 2, approval_wait=60), {"a": WAITS}, {"a": WAITS}, {}) == ({}, 3)
    assert caplog.text.count("Waiting for approval at a.") == 1


def test_one_that_never_comes_is_waited_for_only_once():
    attendance = Attendance(3, 2, approval_wait=0.1)
    assert insisted(attendance, {"a": WAITS}) == ({"a": WAITS}, 2)
    assert insisted(attendance, {"a": WAITS}) == ({"a": WAITS}, 1)
    with pytest.raises(ShortfallError, match="a: it waits for approval"):
        insisted(Attendance(3, 3, approval_wait=0.1), {"a": WAITS})


def test_nobody_is_asked_to_approve_a_run_that_cannot_start():
    with pytest.raises(ShortfallError, match="2 of the 3 sites can take part"):
        insisted(Attendance(3, 3, approval_wait=60), {"a": WAITS, "b": "it has no data"}, {})


def test_a_site_that_does_not_know_the_settings_may_need_an_upgrade(caplog):
    released = "the run's settings, or the site's own --set, are not valid there"
    with pytest.raises(
        ShortfallError, match=r"a, b: the run's .* first release .* upgrade it\.\n.*crashed\.$"
    ):
        insisted(Attendance(3, 2), {"a": released, "b": released, "c": "it crashed"})
    insisted(Attendance(3, 2), {"a": released})
    assert "goes on without a" in caplog.text
    assert "upgrade it" in caplog.text
