import numpy as np
import pytest

from vitalfed.common.errors import InputError
from vitalfed.runtime.monitor.beats import BeatStream, load_model
from vitalfed.server.run_folder import RunFolder, StoredModel


@pytest.mark.parametrize(("step", "gain"), [(150, 1), (777, -1e-6), (10**6, 1)])
def test_each_beat_comes_once_and_soon_and_the_odd_ones_are_flagged(model, ecg, step, gain):
    signal, beats, odd = ecg
    stream, rows = BeatStream(model, 250), []
    for start in range(0, len(signal), step):
        rows += (new := stream.feed(gain * signal[start : start + step]))
        assert all(stream.seconds - row["time"] < 1.24 + step / 250 for row in new)
    rows += stream.finish()
    np.testing.assert_allclose([row["time"] for row in rows], beats, atol=0.02)
    assert [row["row"] for row in rows] == list(range(1, len(beats) + 1))
    flagged = [row["time"] for row in rows if row["prediction"] == "abnormal"]
    np.testing.assert_allclose(flagged, odd, atol=0.02)


def test_a_gap_gets_one_row_and_keeps_the_clock(model, ecg):
    signal, beats, _ = ecg
    stream = BeatStream(model, 250)
    rows = stream.feed(signal[:3100]) + stream.pause(2)
    assert rows[-1]["time"] == pytest.approx(beats[14], abs=0.02)
    cut_short, silence = stream.feed(signal[3100:3230]) + stream.pause(6)
    assert (cut_short["prediction"], silence["reason"]) == ("unreadable", "no beat")
    assert cut_short["time"] == silence["time"] == pytest.approx(beats[15], abs=0.02)
    assert stream.pause(7) + stream.feed(np.full(250 * 3600, np.nan)) == []
    rows = stream.feed(signal[3230:]) + stream.finish()
    np.testing.assert_allclose([row["time"] - 3600 for row in rows], beats[16:], atol=0.02)


def test_another_model_is_refused_with_the_mend(tmp_path):
    with pytest.raises(InputError, match="not a run folder"):
        load_model(tmp_path)
    RunFolder(tmp_path).save_model(StoredModel("ecg-anomaly", {}, (), (), False, {"weights": np.ones(3)}))
    with pytest.raises(InputError, match=r"AnoFed.*method=relative"):
        load_model(tmp_path)


def test_a_backlog_is_judged_a_whole_block_at_a_time(model, ecg):
    stream = BeatStream(model, 250)
    counts = [len(stream.feed(ecg[0], more=True)) for _ in range(6)]
    assert [*counts, len(stream.feed(np.empty(0))), len(stream.finish())] == [0, 0, 0, 0, 0, 5 * 74, 73, 1]
