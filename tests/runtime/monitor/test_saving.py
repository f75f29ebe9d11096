import resource

import numpy as np
import pytest

from vitalfed.common.errors import InputError
from vitalfed.datasets.ecg.reader import BeatOptions, read_beats
from vitalfed.runtime.monitor.saving import Saver


def test_files_that_were_never_closed_are_one_persons_recordings(tmp_path, ecg, monkeypatch):
    monkeypatch.setattr("vitalfed.runtime.monitor.saving.FILE_SECONDS", 30)
    signal, beats = ecg[0].copy(), ecg[1]
    signal[3100:3900] = np.nan
    saver = Saver(tmp_path / "ecg", 250, "007")
    for part in (signal, np.full(250 * 3600, np.nan), -signal[:3000]):
        saver.add(part)
    files = sorted((tmp_path / "ecg").iterdir())
    assert [(file.name[-14:-7], file.stat().st_mode & 0o777) for file in files] == [
        (start, 0o600) for start in ("0000000", "0000030", "0003660")
    ]
    records = read_beats(tmp_path / "ecg", BeatOptions())
    assert set(records.subjects) == {"007"} and records.measures is not None
    first = records.times[records.sources == str(files[0])]
    np.testing.assert_allclose(first[-10:], beats[beats < 29.5][-10:], atol=0.02)


def test_a_full_disk_leaves_a_whole_file(tmp_path, ecg):
    saver, limits = Saver(tmp_path, 250, None), resource.getrlimit(resource.RLIMIT_FSIZE)
    saver.add(ecg[0][:5000])
    (file,) = tmp_path.iterdir()
    before = file.read_bytes()
    resource.setrlimit(resource.RLIMIT_FSIZE, (len(before) + 100, limits[1]))
    try:
        saver.add(ecg[0][5000:7500])
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    saver.add(ecg[0][7500:])
    assert file.read_bytes() == before and len(list(tmp_path.iterdir())) == 2


@pytest.mark.parametrize("subject", ["=1+1", "a,b", "a\nb"])
def test_a_name_that_would_break_the_file_is_refused(tmp_path, subject):
    with pytest.raises(InputError, match="--subject"):
        Saver(tmp_path, 250, subject)
