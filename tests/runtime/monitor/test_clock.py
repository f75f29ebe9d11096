import pytest

from vitalfed.runtime.monitor.clock import Clock


def flow(clock, start, seconds, rate=100):
    for step in range(1, 10 * seconds + 1):
        clock.arrived(start + step / 10, rate // 10)


def test_a_stall_is_a_gap_less_the_samples_that_were_only_late():
    clock = Clock("pipe", 100, always_live=False)
    flow(clock, 0, 5)
    clock.arrived(9, 400)
    assert clock.is_catching_up(9.1) and not clock.is_catching_up(9.6)
    assert clock.lost() == 0
    clock.arrived(16, 200)
    assert (clock.lost(), clock.lost(), clock.gaps) == (500, 0, 1)


def test_a_replay_may_pause_but_a_new_writer_does_not_follow_on():
    clock = Clock("pipe", 100, always_live=False)
    flow(clock, 0, 1, rate=10_000)
    clock.arrived(8, 10)
    assert clock.lost() == 0
    clock.broke()
    clock.arrived(11, 5000)
    assert clock.lost() == 300


@pytest.mark.parametrize(("rate", "warns"), [(100, False), (80, True), (400, True), (50_000, False)])
def test_a_wrong_rate_is_named_once(monkeypatch, rate, warns):
    said = []
    monkeypatch.setattr("vitalfed.runtime.monitor.clock.log.warning", lambda *words: said.append(words[2]))
    clock = Clock("pipe", 100, always_live=False)
    clock.arrived(0, 300)
    flow(clock, 0, 40, rate)
    assert said == pytest.approx([rate] * warns)
