from dataclasses import replace

import numpy as np
import pytest
import soundfile

from vitalfed.datasets import Records
from vitalfed.datasets.columns.site_rules import SiteRules
from vitalfed.datasets.sound.reader import SoundOptions, read_keyed
from vitalfed.datasets.sound.sources import UNKNOWN, sources_of, without_sources


def at(files, people=""):
    return replace(
        Records.of(np.empty((len(files), 0)), classes="ab", subjects=people), sources=np.array(files)
    )


@pytest.mark.parametrize(
    "layout", ["{s}", "{s}/{c}", "{c}/{s}", "{s}/audio", "{s}/{p}", "{p}/{s}", "wav/{s}/{c}/{p}"]
)
@pytest.mark.parametrize("names", [("Leeds", "York"), ("1", "2")])
def test_folders_of_classes_people_and_formats_are_no_sources(layout, names):
    rows = [{"s": names[n % 2], "c": ("normal", "abnormal")[n % 3 > 0], "p": f"P{n}"} for n in range(12)]
    records = at([f"/data/{layout.format(**row)}/x.wav" for row in rows], [row["p"] for row in rows])
    assert sources_of(records).tolist() == [row["s"] for row in rows]
    assert sources_of(records.take(np.array([0])), names).tolist() == [names[0]]


@pytest.mark.parametrize("folders", [["normal", "abnormal"] * 10, [f"visit{n // 2}" for n in range(20)]])
def test_class_folders_and_small_folders_are_one_source(folders):
    assert len(set(sources_of(at([f"/data/{name}/x.wav" for name in folders])))) == 1


def table(tmp_path, column, values):
    rows = [f"p{n},{n % 2},{n * 7 % 5}.5,{values[n % len(values)]}\n" for n in range(30)]
    (path := tmp_path / "t.csv").write_text(f"id,label,pulse,{column}\n" + "".join(rows))
    return path


@pytest.mark.parametrize(
    ("column", "values", "setting", "expected"),
    [("Device", ["A", "b", ""], "auto", ["a", "b", UNKNOWN]), ("ward", [7, 8, 9], "ward", ["7", "8", "9"])],
)
def test_a_tables_column_gives_sources_and_is_no_feature(tmp_path, column, values, setting, expected):
    records = read_keyed(table(tmp_path, column, values), SoundOptions(source_column=setting))
    assert sources_of(records).tolist() == expected * 10
    assert without_sources(records).features == ("pulse",)


def test_no_source_is_read_from_a_feature_or_at_a_host(tmp_path):
    records = read_keyed(table(tmp_path, "device", "ab"), SoundOptions(categories=("device",)))
    assert records.features == ("pulse", "device = a", "device = b")
    with SiteRules().applied():
        assert read_keyed(table(tmp_path, "device", "ab"), SoundOptions()).features == ("pulse",)


def test_a_column_that_is_not_there_is_reported(tmp_path):
    records = read_keyed(table(tmp_path, "ward", "ab"), SoundOptions(source_column="wrad"))
    assert any("'wrad'" in doubt.reason for doubt in records.warnings)


def test_a_label_table_gives_recordings_their_sources(tmp_path):
    for n in range(10):
        soundfile.write(tmp_path / f"r{n}.wav", np.random.default_rng(n).normal(0, 0.1, 2400), 2000)
    rows = "".join(f"r{n}.wav,{n % 2},{'xy'[n // 5]}\n" for n in range(10))
    (tmp_path / "labels.csv").write_text("file,label,stethoscope\n" + rows)
    assert "".join(sources_of(read_keyed(tmp_path, SoundOptions()))) == "xxxxxyyyyy"
