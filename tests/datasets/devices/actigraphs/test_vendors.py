import sqlite3
from contextlib import closing
from datetime import datetime, timedelta

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from vitalfed.common.errors import InputError
from vitalfed.datasets.activity.reader import ActivityOptions, read_activity

NOON = datetime(2024, 3, 1, 12)
MINUTES = np.arange(720) * 7 % 101 * 4
DAY = np.r_[[np.nan] * 720, MINUTES]


def rows(pattern, epoch=60):
    counts = np.repeat(MINUTES * epoch // 60, 60 // epoch)
    times = (NOON + timedelta(seconds=i * epoch) for i in range(len(counts)))
    return "".join(pattern.format(i=i, s=i * epoch, t=t, n=counts[i]) + "\n" for i, t in enumerate(times))


def read(path, content=None, encoding="utf-8", **options):
    if content is not None:
        path.write_text(content, encoding)
    return read_activity(path, ActivityOptions(**options))


def assert_read(days, format):
    assert_array_equal(days.x.ravel(), DAY)
    assert (days.read_as[0].format, days.warnings, days.skipped) == (format, (), ())


def actiware(title, length, header, date="%d/%m/%Y", epochs=True):
    stats = '"REST","1","01/03/2024","22:00:00","02/03/2024","07:00:00","540.00",\n' * 30
    text = f'"{title}"\n"Name:","Smith"\n{length}\n'
    text += f'"------ Statistics ------"\n"Type","No","Date","Time"\n{stats}'
    text += f'"--- Marker/Score List ---"\n{header}\n"1","01/03/2024","13:00:00","0","9999","0",\n'
    text += (
        epochs
        * f'"--- Epochs ---"\n"Column Title","Notes"\n"------","-----"\n"Time:","Start"\n\n{header}\n\n'
    )
    return text + epochs * rows('"{i}","{t:' + date + '}","{t:%H:%M:%S}","0","{n}","7,5",', 30)


ENGLISH = (
    "Actiware Export File  (Version 05.00 )",
    '"Epoch Length:","30","seconds"',
    '"Line","Date","Time","Off-Wrist Status","Activity","White Light",',
)
FRENCH = (
    "Fichier d'exportation Actiware (Version 05.00)",
    '"Longueur de la période :","30","secondes"',
    '"Ligne","Date","Heure","Statut","Activité","Lumière blanche",',
)
GERMAN = (
    "Actiware-Exportdatei (Version 05.00 )",
    '"Epochenlänge:","30","Sekunden"',
    '"Zeile","Datum","Zeit","Status","Aktivität","Weißes Licht",',
    "%d.%m.%Y",
)
DUTCH = (
    "Actiware-exportbestand (versie 05.00)",
    "Periodelengte:,30,seconden",
    "Regel,Datum,Tijd,Status,Activiteit,Wit licht,",
)


@pytest.mark.parametrize("language", [ENGLISH, FRENCH, GERMAN, DUTCH])
@pytest.mark.parametrize(("encoding", "delimiter"), [("utf-8", ","), ("cp1252", ";")])
def test_actiware(tmp_path, language, encoding, delimiter):
    days = read(tmp_path / "p.csv", actiware(*language).replace(",", delimiter), encoding)
    assert_read(days, "Actiware export")
    assert "epoch stated" in days.read_as[0].notes


ACTICAL = """Actical List Export File  (Version 03.00),,,,,,
Start Time:,12:00,,,,,
------- Epoch-by-Epoch Data -------,,,,,,
Epoch#,Elapsed,Date,Time,Activity,Steps,Activity
,Seconds,,,Counts,,Intensity
,,,,,,(1=sedentary)
,,,,,,(2=light)
""" + rows("{i},{s},{t:%d-%b-%y,%H:%M},{n},3,1", 15)
MOTIONWARE = "UserID,X\nName,Smith\n\nRaw data:\nDate,Time,Activity (MW counts),Light (lux)\n" + rows(
    "{t:%d/%m/%Y,%H:%M:%S},{n},1.5"
)
GENEACTIV = "Device Type,GENEActiv\nMeasurement Frequency,100 Hz\nStart Time,2024-03-01 12:00:00:000\n"
GENEACTIV += "Subject Notes,none\nSensor type,MEMS x,MEMS y,MEMS z,Lux,Button,Thermistor\n" + "\n" * 95
EPOCHS = rows("{t}:000,0.1,-0.5,0.3,12,0,27.1,{n},0.1,0.1,0.1,30")
ACTTRUST = "+---+ Condor Instruments Report +---+\nINTERVAL : 60\n+-----+\nDATE/TIME;TEMPERATURE;PIM;ZCM\n"
MTN = f"""<?xml version="1.0" encoding="UTF-8"?><motionfile><log2><change>
<property><name>=StartTime</name><content>2024-03-01 12:00:00</content></property></change><change>
<channel><name>Light</name><epoch>60</epoch><data encoding="text">1,2</data></channel>
<channel><name>motion</name><epoch>30</epoch><offset>0</offset>
<data encoding="text">{rows("{n},", 30)}</data></channel></change></log2></motionfile>"""
ACTIGRAPH = """---------- Data File Created By ActiGraph GT1M -----------
Start Time 12:00:00
Cycle Period (hh:mm:ss) 00:01:00
--------------------------------------------------
"""


@pytest.mark.parametrize(
    ("name", "text", "format"),
    [
        ("p.csv", ACTICAL, "Actical export"),
        ("p.csv", MOTIONWARE, "MotionWare export"),
        ("p.mtn", MTN, "MotionWatch MTN"),
        ("p.csv", GENEACTIV + EPOCHS, "GENEActiv epochs"),
        ("p.csv", GENEACTIV.replace("none", "\0" * 20) + EPOCHS, "GENEActiv epochs"),
        ("p.txt", ACTTRUST + rows("{t:%d/%m/%Y %H:%M:%S};29.5;{n};3"), "ActTrust report"),
        ("p.csv", ACTIGRAPH + rows("{n},1"), "ActiGraph CSV"),
        ("p.csv", ACTIGRAPH + "Steps,Lux,Vector Magnitude\n" + rows("1,2,{n}"), "ActiGraph CSV"),
    ],
    ids=lambda value: value[:16],
)
def test_vendors_in_a_folder(tmp_path, name, text, format):
    (tmp_path / name).write_text(text)
    assert_read(read(tmp_path), format)


def test_a_z_after_the_devices_own_time_is_not_utc(tmp_path):
    text = ACTIGRAPH + "TimeStamp,axis1\n" + rows("{t:%Y-%m-%dT%H:%M:%S}Z,{n}")
    for zone in ("", "America/Chicago"):
        assert_read(read(tmp_path / "p.csv", text, time_zone=zone), "ActiGraph CSV")
    days = read(tmp_path / "p.csv", text.replace("Time 12", "Time 06"), time_zone="America/Chicago")
    assert_array_equal(days.x[0], np.roll(DAY, -360))


def write_agd(path):
    first = int((NOON - datetime(1, 1, 1)).total_seconds())
    with closing(sqlite3.connect(path)) as base, base:
        base.execute("CREATE TABLE settings (settingName, settingValue)")
        base.execute("INSERT INTO settings VALUES ('epochlength', '30')")
        base.execute(
            "CREATE TABLE data (dataTimestamp INTEGER, steps REAL, axis1 REAL, axis2 REAL, axis3 REAL)"
        )
        epochs = [((first + 30 * i) * 10**7, n) for i, n in enumerate(np.repeat(MINUTES / 2, 2).tolist())]
        base.executemany("INSERT INTO data VALUES (?1, 9, ?2, 2 * ?2, 2 * ?2)", epochs)
    return path


def test_agd_is_read_and_left_alone(tmp_path):
    path = write_agd(tmp_path / "p #1?.agd")
    before = path.read_bytes()
    days = read(tmp_path, time_zone="Asia/Tokyo")
    assert_read(days, "ActiGraph AGD")
    assert set(days.subjects) == {"p #1?"}
    assert_array_equal(read(path, count_column="vector magnitude").x[0], 3 * DAY)
    assert (path.read_bytes(), list(tmp_path.iterdir())) == (before, [path])


def test_broken_databases(tmp_path):
    path = write_agd(tmp_path / "p.agd")
    whole = path.read_bytes()
    with closing(sqlite3.connect(path)) as base:
        base.executescript("ALTER TABLE data RENAME TO other; CREATE VIEW data AS SELECT * FROM other")
    with pytest.raises(InputError, match="not ActiGraph's AGD"):
        read(path)
    path.write_bytes(whole[:20_000])
    with pytest.raises(InputError, match="damaged"):
        read(path)


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("p.gt3x", "PK", "in ActiLife"),
        ("p.cwa", "MD", "Axivity"),
        ("p.bin", "Device Identity\n", "GENEActiv software"),
        ("p.csv", GENEACTIV + rows("{t}:010,0.1,-0.5,0.3,12,0,27.1"), "Epoch Converter"),
        ("p.csv", actiware(*ENGLISH, epochs=False), "holds no epochs"),
        ("p.csv", 2 * actiware(*GERMAN), "second recording"),
        ("p.csv", 2 * (ACTIGRAPH + rows("{n},1")), "line 725: a second recording"),
        ("p.awd", 2 * ("a\n01-Mar-2024\n12:00\n4\n41\nV6\nF\n" + rows("{n}")), "second recording"),
        ("p.csv", ACTIGRAPH + "Steps,Lux\n" + rows("{n},1"), "Set count_column"),
        ("p.csv", 2 * MOTIONWARE, "second recording"),
        ("p.mtn", MTN[:900], "cut short"),
        ("p.mtn", MTN.replace("Light", "motion"), "one recording"),
    ],
    ids=lambda value: value[:16],
)
def test_what_is_not_read_says_what_to_do(tmp_path, name, text, message):
    (tmp_path / name).write_text(text)
    with pytest.raises(InputError, match=f"{name}: .*{message}"):
        read(tmp_path)


PREAMBLE = st.sampled_from(
    ["", "Patient,Smith", "Name:,Smith,Anne", "Start,2024-03-01 12:00", "Age,41", "Ward three", "Rate:,1,1"]
)


@settings(max_examples=40, deadline=None, derandomize=True)
@given(
    st.lists(PREAMBLE, max_size=8), st.sampled_from(["", "time,activity\n", "time,activity\nhh:mm,counts\n"])
)
def test_a_preamble_names_no_column(tmp_path_factory, preamble, header):
    text = "\n".join(["Patient,Jones", *preamble, header + rows("{t},{n}")])
    days = read(tmp_path_factory.mktemp("preamble") / "p.csv", text)
    assert_array_equal(days.x[0], DAY)
    names = ("time", "activity") if header else ("column 1", "column 2")
    assert dict(days.read_as[0].columns) == dict(zip(("time", "counts"), names, strict=True))
