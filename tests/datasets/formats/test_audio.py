import numpy as np
import pytest
import soundfile

from vitalfed.common.errors import InputError
from vitalfed.datasets.formats import audio
from vitalfed.datasets.formats.audio import load_sound, sound_info

RATE = 16_000
TONE = 0.5 * np.sin(2 * np.pi * 80 * np.arange(5 * RATE) / RATE)


@pytest.mark.parametrize("kind", ["AIFF", "AU", "CAF", "W64", "RF64", "OGG", "MP3"])
def test_every_format_gives_the_same_sound(tmp_path, kind):
    soundfile.write(path := tmp_path / f"a.{kind.lower()}", TONE, RATE, format=kind)
    sound, rate = load_sound(path)
    assert (path.suffix in audio.AUDIO_SUFFIXES, rate, sound_info(path).format) == (True, RATE, kind)
    assert np.sqrt(np.mean((sound - TONE) ** 2)) < 0.02


def without_length(path):
    soundfile.write(path, TONE, RATE, "PCM_16")
    whole, data = soundfile.read(path)[0], bytearray(path.read_bytes())
    if path.suffix == ".wav":
        data[4:8] = data[40:44] = bytes(4)
    else:
        data[21] &= 0xF0
        data[22:42] = bytes(20)
    path.write_bytes(data)
    return whole


@pytest.mark.parametrize("name", ["a.wav", "a.flac"])
def test_a_header_with_no_length_is_read_to_the_end_but_not_past_the_limit(tmp_path, monkeypatch, name):
    whole = without_length(path := tmp_path / name)
    np.testing.assert_array_equal(load_sound(path)[0], whole)
    assert (sound_info(path).seconds, sound_info(path).stated) == (5, False)
    monkeypatch.setattr(audio, "_SECONDS", (1, 4))
    with pytest.raises(InputError, match="4 s"):
        sound_info(path)


@pytest.mark.parametrize("name", ["a.m4a", "renamed.wav"])
def test_m4a_says_how_to_convert(tmp_path, name):
    (path := tmp_path / name).write_bytes(b"\0\0\0\x18ftypM4A " + bytes(500))
    with pytest.raises(InputError, match="ffmpeg -i"):
        sound_info(path)


@pytest.mark.parametrize(
    "dead",
    [0 * TONE, 0 * TONE + 0.3, np.sign(TONE) / 2**15, TONE * (np.arange(len(TONE)) < 900)],
    ids=["zero", "stuck", "dither", "click"],
)
def test_a_dead_microphone_is_refused_and_a_quiet_one_is_not(tmp_path, dead):
    soundfile.write(path := tmp_path / "a.wav", dead, RATE, "FLOAT")
    with pytest.raises(InputError, match="is silent"):
        load_sound(path, 2000, live=True)
    soundfile.write(path, TONE / 1000, RATE)
    assert len(load_sound(path, 2000, live=True)[0]) == 10_000
