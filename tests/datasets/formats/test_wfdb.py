import contextlib

import numpy as np
import pytest
import wfdb
from hypothesis import given, settings
from hypothesis import strategies as st

from vitalfed.common.errors import InputError
from vitalfed.datasets.ecg.reader import BeatOptions, read_beats
from vitalfed.datasets.formats.wfdb.header import parse_header
from vitalfed.datasets.formats.wfdb.signal import open_wfdb_lead
from vitalfed.datasets.hrv.reader import HrvOptions, read_hrv

TICKS = np.arange(250, 4800, 200)
SAMPLES = (400 * np.exp(-(((np.arange(5000)[:, None] - TICKS) / 3) ** 2) / 2).sum(axis=1)).astype("<i2")
LINE = "r.dat 16 200/mV 16 0 0 0 0 II"


def write(folder, text=f"r 1 250 5000\n{LINE}\n", header="r.hea", signal="r.dat", encoding="utf-8"):
    SAMPLES.tofile(folder / signal)
    (folder / header).write_bytes(text.encode(encoding))
    return folder / header


def annotate(folder, annotator, symbols="N", ticks=TICKS):
    wfdb.wrann("r", "new", ticks, list(np.resize(list(symbols), len(ticks))), write_dir=str(folder))
    (folder / "r.new").rename(folder / f"r.{annotator}")


def read(path, **options):
    return read_beats(path, BeatOptions(**options))


@pytest.mark.parametrize(
    "how",
    [
        {"text": f"r 1 250 5000 2014-05-08 05:05:15\n{LINE}"},
        {"text": f"r 1 250 5000 25:61:00 00/00/0000\r\n{LINE}\r\n\x1a"},
        {"text": f"r 1 250 0\n{LINE}"},
        {"text": f"r 1 250 12:00:00\n{LINE}"},
        {"text": f"# Größe\rr\t1\t2.5e2/24000(0)\t5000.0\r\r{LINE}", "encoding": "latin-1"},
        {"encoding": "utf-8-sig"},
        {"encoding": "utf-16"},
        {"text": "r 1 250 5000\nr.dat 16 200.0(0)/mV II"},
        {"text": "é.1 1 250 5000\né.1.dat 16", "header": "é.1.hea", "signal": "é.1.dat"},
        {"text": "R 1 250 5000\nR.DAT 16 200 12 0 0 0 0 ECG", "header": "R.HEA", "signal": "R.DAT"},
        {"header": "R.HEA", "signal": "R.DAT"},
    ],
)
def test_odd_headers_give_the_same_signal(tmp_path, how):
    lead = open_wfdb_lead(header := write(tmp_path, **how))
    assert lead.rate == 250
    np.testing.assert_array_equal(lead.read(0, lead.length), SAMPLES / 200)
    for path in (tmp_path, header, header.with_suffix(""), tmp_path / how.get("signal", "r.dat")):
        records = read(path)
        assert (len(records), records.skipped) == (len(TICKS), ())


@pytest.mark.parametrize(
    "text", [f"r 1 250,5 5000\n{LINE}", f"r 2 250 5000\n{LINE}", "r 1 0\nr.dat 16", "r 1 250\nward/r.dat 16"]
)
def test_a_header_that_would_be_misread_is_refused(tmp_path, text):
    with pytest.raises(InputError, match="not a valid WFDB header"):
        read(write(tmp_path, text))


@settings(max_examples=200, derandomize=True, deadline=None)
@given(st.lists(st.text("r0126 ./x:+()e-", max_size=20).map(lambda text: f"r 1{text}"), max_size=3))
def test_any_header_is_parsed_or_refused(lines):
    with contextlib.suppress(ValueError):
        assert parse_header(lines).rate > 0


def test_every_sample_record_reads_as_wfdb_reads_it(real_data):
    for header in (real_data / "wfdb-samples").glob("*.hea"):
        theirs = wfdb.rdrecord(str(header.with_suffix("")), smooth_frames=False).e_p_signal
        for number, signal in enumerate(theirs, 1):
            lead = open_wfdb_lead(header, str(number))
            np.testing.assert_allclose(lead.read(0, lead.length), signal)


def test_other_annotators_are_named_and_a_setting_takes_them(tmp_path):
    write(tmp_path)
    annotate(tmp_path, "qrs")
    assert (read(tmp_path).warnings, read(tmp_path).skipped) == ((), ())
    annotate(tmp_path, "ari", "NV")
    records = read(tmp_path)
    assert set(records.y) == {-1}
    assert "r.ari are not used. Set annotator=ari" in records.warnings[0].reason
    for annotator in ("ari", ".ARI", "atr,ari"):
        records = read(tmp_path, annotator=annotator)
        assert (records.y.tolist(), records.warnings) == (np.resize([0, 1], len(TICKS)).tolist(), ())
    assert "annotator" in read(tmp_path, annotator="air").warnings[0].reason
    annotate(tmp_path, "ATR", "V")
    assert (set(read(tmp_path).y), read(tmp_path).warnings) == ({1}, ())


@pytest.mark.parametrize("text", ["r 0 128 0\n", "r 0 128\n", f"r 1 128 90000\n{LINE}\n"])
@pytest.mark.parametrize("annotator", ["ecg", "atr", "wqrs"])
def test_annotations_alone_give_hrv_but_no_beats(tmp_path, text, annotator):
    (tmp_path / "r.hea").write_text(text)
    annotate(tmp_path, annotator, ticks=np.arange(96, 650 * 128, 96))
    for path in (tmp_path, tmp_path / f"r.{annotator}"):
        records = read_hrv(path, HrvOptions())
        np.testing.assert_allclose(records.x[:, records.features.index("heart_rate")], [80, 80])
        assert records.warnings == ()
    with pytest.raises(InputError, match=r"holds no signal|r\.dat cannot be read"):
        read(tmp_path / "r.hea")
