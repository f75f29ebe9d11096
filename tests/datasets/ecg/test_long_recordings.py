import subprocess
import sys

import numpy as np
import pytest
import wfdb
from scipy.signal import find_peaks

from vitalfed.common.cores import budget
from vitalfed.datasets.ecg import qrs
from vitalfed.datasets.ecg.reader import BeatOptions, read_beats
from vitalfed.datasets.ecg.recordings import open_lead

RATE = 125


@pytest.fixture(scope="module")
def header(tmp_path_factory):
    """Five blocks: one with hum, one with drop-outs and one that is all a gap."""
    times = np.arange(1500 * RATE) / RATE
    signal = np.exp(-(((times % 0.83 - 0.4) / 0.02) ** 2)) + np.random.default_rng(0).normal(
        1, 0.01, len(times)
    )
    signal += np.sin(2 * np.pi * 50 * times) * (abs(times - 450) < 20)
    signal[1300 * RATE :: 499] = signal[580 * RATE : 920 * RATE] = np.nan
    folder = tmp_path_factory.mktemp("long")
    wfdb.wrsamp("long", RATE, ["mV"], ["II"], signal[:, None], fmt=["212"], write_dir=str(folder))
    return folder / "long.hea"


def test_workers_read_one_recording_as_one_core_does(header, monkeypatch):
    monkeypatch.setattr(budget, "affordable_workers", lambda wanted: 1)
    alone = read_beats(header, BeatOptions())
    monkeypatch.setattr(budget, "affordable_workers", lambda wanted: 2 * (sys.platform == "linux"))
    monkeypatch.setattr(budget, "WORTH_SECONDS", 0)
    shared = read_beats(header, BeatOptions())
    assert len(alone) == pytest.approx(1160 / 0.83, abs=10)
    for name in ("x", "times", "measures"):
        assert np.array_equal(getattr(shared, name), getattr(alone, name))
    assert shared.read_as == alone.read_as
    assert {"mains hum at 50 Hz removed", "drop-outs of a few samples filled in"} < set(
        shared.read_as[0].notes
    )


def test_reading_loads_no_large_library(header):
    program = (
        "import sys, pathlib; from vitalfed.recipes import get_recipe; recipe = get_recipe('ecg-anomaly'); "
        "recipe.read(pathlib.Path(sys.argv[1]), recipe.settings()); print(*sys.modules)"
    )
    loaded = subprocess.check_output([sys.executable, "-c", program, header], text=True).split()
    assert not {"scipy.signal", "scipy.special", "scipy.linalg", "pandas", "torch", "sklearn"} & set(loaded)


@pytest.mark.parametrize("form", ["16", "212"])
@pytest.mark.parametrize("sizes", [[1], [1, 1, 1], [2, 1], [3, 2]])
def test_any_stretch_of_a_plain_format_is_what_wfdb_reads(tmp_path, form, sizes):
    rng, frames = np.random.default_rng(0), 101
    count = frames * sum(sizes)
    (tmp_path / "r.dat").write_bytes(rng.bytes(7 + (2 * count if form == "16" else -(-3 * count // 2))))
    lines = [f"r.dat {form}x{size}+7 100(3)/mV 12 0 0 0 0 V{n}\n" for n, size in enumerate(sizes, 1)]
    (tmp_path / "r.hea").write_text(f"r {len(sizes)} 100 {frames}\n" + "".join(lines))
    for number, expected in enumerate(wfdb.rdrecord(tmp_path / "r", smooth_frames=False).e_p_signal, 1):
        lead = open_lead(tmp_path / "r.hea", str(number))
        for start, stop in [(0, lead.length), *np.sort(rng.integers(0, lead.length + 1, (20, 2))).tolist()]:
            np.testing.assert_array_equal(lead.read(start, stop), expected[start:stop])


@pytest.mark.parametrize("distance", [1, 3, 5, 45])
def test_peaks_are_spaced_as_scipy_spaces_them(distance):
    values = np.random.default_rng(0).random(3000)
    peaks = find_peaks(values)[0]
    assert np.array_equal(
        qrs._spaced(peaks, values[peaks], distance), find_peaks(values, distance=distance)[0]
    )
