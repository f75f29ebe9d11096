import numpy as np
import pytest
import soundfile

from vitalfed.clients.features import sounds
from vitalfed.common import InputError
from vitalfed.common.progress import Progress
from vitalfed.datasets.sound import acoustics
from vitalfed.datasets.sound.reader import SoundOptions, read_keyed, write_keyed


def beats(rate, seconds=8):
    """75 beats a minute, each a 60 Hz thump and a softer one 0.3 s later."""
    time = np.arange(seconds * rate) / rate
    thumps = sum(size * np.exp(-(((time % 0.8 - at) / 0.02) ** 2)) for at, size in ((0.1, 0.5), (0.4, 0.3)))
    return thumps * np.sin(2 * np.pi * 60 * time)


def columns(folder, cache, feature_set="builtin"):
    return sounds.extract(read_keyed(folder, SoundOptions()), feature_set, cache=cache, progress=Progress())


def test_the_rhythm_is_found_at_any_rate_width_and_channel_count(tmp_path):
    (folder := tmp_path / "data").mkdir()
    soundfile.write(folder / "a.wav", beats(2000), 2000, "PCM_16")
    soundfile.write(folder / "b.WAV", np.outer(beats(44100), [1.5, 0.5]), 44100, "FLOAT", format="WAV")
    soundfile.write(folder / "c.flac", beats(8000), 8000, "PCM_24")
    records = columns(folder, tmp_path)
    found = dict(zip(records.features, records.x.T, strict=True))
    assert len(found) == 165
    assert found["heart_rate"] == pytest.approx(75, abs=1.5)
    assert found["systole_seconds"] == pytest.approx(0.3, abs=0.02)
    assert found["band6_loud"] == pytest.approx(found["band6_loud"][0], abs=0.02)


def test_silence_is_finite():
    assert np.isfinite(list(acoustics.describe(np.zeros(2000)).values())).all()


def test_labels_skips_and_the_cache(tmp_path, monkeypatch):
    (folder := tmp_path / "data").mkdir()
    for name, seconds in (("007", 2), ("b", 3), ("c", 4), ("short", 0.2)):
        soundfile.write(folder / f"{name}.wav", beats(2000)[: int(seconds * 2000)], 2000)
    (folder / "broken.wav").write_text("no audio")
    (folder / "labels.csv").write_text(
        "File;Label;Subject\n007.wav;Abnormal;p\nb;normal;q\nc.wav;;q\ngone.wav;normal;r\n"
    )
    records = columns(folder, tmp_path)
    assert (records.ids.tolist(), records.y.tolist(), records.subjects.tolist()) == (
        ["007", "b", "c"],
        [1, 0, -1],
        ["p", "q", "q"],
    )
    reasons = " ".join(item.reason for item in records.skipped)
    assert all(words in reasons for words in ("lasts 0.2 s", "cannot be read", "'gone'"))

    monkeypatch.setattr(sounds, "load_sound", None)
    np.testing.assert_array_equal(columns(folder, tmp_path).x, records.x)
    (share := tmp_path / "share").mkdir()
    write_keyed(records, share)
    again = read_keyed(share, SoundOptions())
    assert (again.ids.tolist(), again.y.tolist(), again.features) == (
        ["007", "b", "c"],
        [1, 0, -1],
        records.features,
    )
    np.testing.assert_array_equal(again.x, records.x)


def test_a_table_with_only_its_positives_labelled(tmp_path):
    (path := tmp_path / "t.csv").write_text("id,a,label\n007,1.5,1\n7,2,\n8,,\n")
    records = read_keyed(path, SoundOptions())
    assert (sorted(zip(records.ids.tolist(), records.y.tolist(), strict=True)), records.features) == (
        [("007", 1), ("7", -1), ("8", -1)],
        ("a",),
    )
    path.write_text("id,a\n7,1\n7,2\n")
    with pytest.raises(InputError, match="several records have the id '7'"):
        read_keyed(path, SoundOptions())


def test_cinc2016(real_data):
    records = read_keyed(real_data / "cinc2016", SoundOptions())
    assert (records.label_counts().tolist(), records.skipped) == ([665, 665], ())


def test_compare(tmp_path):
    pytest.importorskip("opensmile")
    soundfile.write(tmp_path / "a.wav", np.outer(beats(4000), [1, 1]), 4000, "PCM_16")
    records = columns(tmp_path / "a.wav", tmp_path, "compare")
    assert (records.x.shape, bool(np.isfinite(records.x).all())) == ((1, 6373), True)
