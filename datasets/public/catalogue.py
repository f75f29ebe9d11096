"""The public data sets: where their publishers keep them, and how they become a recipe's folder."""

import json
import re
import shutil
import zipfile
import zlib
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path, PurePosixPath
from urllib.parse import quote, urlsplit

import numpy as np

from ...common.errors import InputError
from ...common.files import make_empty_folder, make_folder, write_atomic
from ...common.settings import nearest
from .download import MAX_BYTES, ChecksumError, checksum, download

_PHYSIONET = "https://physionet.org/files/"
_DOWNLOADS = ".downloads"
_README = "README.txt"
_BEAT_SYMBOLS = list("NLRBAaJSVrFejnE/fQ?")
_HEART_COLUMNS = "age,sex,cp,trestbps,chol,fbs,restecg,thalach,exang,oldpeak,slope,ca,thal,disease"
_PADS_LABELS = {"Healthy": "control", "Parkinson's": "patient"}

Show = Callable[[str, int, int | None], None]


@dataclass
class _Source:
    """A publisher's folder. Each method gives a file's local copy."""

    address: str
    folder: Path
    show: Show
    notes: list[str] = field(default_factory=list)

    def get(self, name: str, sha256: str | None = None, title: str = "") -> Path:
        path = self.folder / name
        if urlsplit(self.address).scheme in ("http", "https"):
            url = f"{self.address.rstrip('/')}/{quote(name)}"
            download(url, path, sha256=sha256, show=partial(self.show, title or name))
        elif not (path := Path(self.address, name)).is_file():
            raise InputError(f"{path}: there is no such file. --mirror names a URL or a folder that has it.")
        elif sha256 and checksum(path) != sha256:
            raise ChecksumError(f"{path}: does not have the SHA-256 {sha256}. Download it again.")
        return path

    def unchecked(self, name: str) -> Path:
        path = self.get(name)
        self.notes.append(
            f"Its publisher lists no checksum for {name}. This copy's SHA-256 is {checksum(path)}."
        )
        return path

    def listed(self, project: str, pattern: str) -> list[Path]:
        """The files of a PhysioNet project whose whole names match, checked against its SHA256SUMS.txt."""
        listing = self.get(f"{project}/SHA256SUMS.txt").read_text(errors="replace")
        if not (
            found := re.findall(rf"^([0-9a-f]{{64}}) [ *]?(?:\./)?({pattern})\r?$", listing, re.MULTILINE)
        ):
            raise ValueError(f"{project}/SHA256SUMS.txt names none of its files")
        return [
            self.get(f"{project}/{name}", digest, f"{name} ({number} of {len(found)})")
            for number, (digest, name) in enumerate(found, 1)
        ]


def _unzip(archive: Path, out: Path, pattern: str) -> None:
    """Unpack the members whose names end in a match. The match alone names the new file."""
    with zipfile.ZipFile(archive) as opened:
        found = {
            m[1]: own for own in opened.infolist() if (m := re.search(rf"(?:^|/)({pattern})$", own.filename))
        }
        if not found or sum(own.file_size for own in found.values()) > MAX_BYTES:
            raise ValueError(f"{archive.name} holds other files")
        for name, member in found.items():
            make_folder((out / name).parent, private=False)
            with opened.open(member) as source, (out / name).open("wb") as target:
                shutil.copyfileobj(source, target)


def _ecg5000(source: _Source, out: Path) -> None:
    _unzip(source.unchecked("ECG5000.zip"), out, r"ECG5000_(?:TRAIN|TEST)\.txt")


def _mitdb(source: _Source, out: Path) -> None:
    for path in source.listed("mitdb/1.0.0", r"\d{3}\.(?:hea|dat|atr)"):
        shutil.copyfile(path, out / path.name)


def _depresjon(source: _Source, out: Path) -> None:
    _unzip(source.unchecked("depresjon.zip"), out, r"scores\.csv|(?:condition|control)/\w+\.csv")


def _cinc2016(source: _Source, out: Path) -> None:
    (archive,) = source.listed("challenge-2016/1.0.0", r"training\.zip")
    _unzip(archive, out, r"training-[a-f]/(?:\w+\.wav|REFERENCE\.csv)")


def _heart_disease(source: _Source, out: Path) -> None:
    """The last column grades the disease from 0 to 4; all grades above 0 become 1."""
    for hospital in ("cleveland", "hungarian", "switzerland", "va"):
        lines = source.unchecked(f"processed.{hospital}.data").read_text(errors="replace").split()
        if not lines or any(line.count(",") != _HEART_COLUMNS.count(",") for line in lines):
            raise ValueError(f"processed.{hospital}.data does not have 14 columns")
        rows = [f"{cells},{float(grade) > 0:d}" for cells, grade in (line.rsplit(",", 1) for line in lines)]
        make_folder(out / hospital, private=False)
        write_atomic(out / hospital / "patients.csv", "\n".join([_HEART_COLUMNS, *rows, ""]).encode())


def _rr_heart_failure(source: _Source, out: Path) -> None:
    import wfdb

    for project, label in (("chf2db", "chf"), ("nsr2db", "normal")):
        make_folder(out / label, private=False)
        for path in source.listed(f"{project}/1.0.0", r"\w+\.(?:hea|ecg)"):
            if path.suffix == ".ecg":
                notes = wfdb.rdann(str(path.absolute().with_suffix("")), "ecg")
                beats = notes.sample[np.isin(notes.symbol, _BEAT_SYMBOLS)]
                np.savetxt(out / label / f"{path.stem}.txt", np.diff(beats) / notes.fs, "%.4f")


def _imu_pads(source: _Source, out: Path) -> None:
    project, labels = "parkinsons-disease-smartwatch/1.0.0", {}
    for path in source.listed(project, r"patients/patient_\d+\.json"):
        if label := _PADS_LABELS.get(json.loads(path.read_bytes())["condition"]):
            labels[path.stem.removeprefix("patient_")] = label
    make_folder(out / "recordings", private=False)
    rows, people = ["file,subject,label"], "|".join(labels)
    for path in source.listed(
        project, rf"movement/timeseries/(?:{people})_(?:StretchHold|TouchNose)_\w+\.txt"
    ):
        name, subject = PurePosixPath("recordings", f"{path.stem}.csv"), path.stem.partition("_")[0]
        gyroscope = np.loadtxt(path, delimiter=",", ndmin=2)[:, [0, 4, 5, 6]]
        np.savetxt(out / name, gyroscope, "%.6f", ",", header="time,x,y,z", comments="")
        rows.append(f"{name},{subject},{labels[subject]}")
    write_atomic(out / "labels.csv", "\n".join([*rows, ""]).encode())


@dataclass(frozen=True)
class PublicSet:
    """One data set. `page` states its terms, and `address` is the folder that a mirror replaces."""

    title: str
    recipe: str
    credit: str
    page: str
    address: str
    arrange: Callable[[_Source, Path], None]


SETS = {
    "ecg5000": PublicSet(
        "ECG5000: 5,000 beats of one patient",
        "ecg-anomaly",
        "Chen and Keogh; Dau et al. 2019; PhysioNet",
        "https://www.timeseriesclassification.com/description.php?Dataset=ECG5000",
        "https://www.timeseriesclassification.com/aeon-toolkit/",
        _ecg5000,
    ),
    "mitdb": PublicSet(
        "MIT-BIH Arrhythmia Database: 48 records",
        "ecg-anomaly",
        "Moody and Mark 2001; PhysioNet",
        "https://physionet.org/content/mitdb/",
        _PHYSIONET,
        _mitdb,
    ),
    "rr-heart-failure": PublicSet(
        "RR intervals of 29 people with heart failure and 54 without",
        "hrv-clusters",
        "PhysioNet's chf2db and nsr2db",
        "https://physionet.org/content/chf2db/",
        _PHYSIONET,
        _rr_heart_failure,
    ),
    "heart-disease": PublicSet(
        "Heart Disease: 920 patients of four hospitals",
        "tabular",
        "Janosi, Steinbrunn, Pfisterer and Detrano 1988; UCI Machine Learning Repository",
        "https://archive.ics.uci.edu/dataset/45/heart+disease",
        "https://archive.ics.uci.edu/ml/machine-learning-databases/heart-disease/",
        _heart_disease,
    ),
    "depresjon": PublicSet(
        "Depresjon: wrist activity of 23 patients and 32 controls",
        "actigraphy",
        "Garcia-Ceja et al. 2018",
        "https://datasets.simula.no/depresjon/",
        "https://datasets.simula.no/downloads/",
        _depresjon,
    ),
    "imu-pads": PublicSet(
        "PADS: wrist gyroscope of people with Parkinson's disease and controls",
        "imu-balance",
        "Varghese et al. 2024; PhysioNet",
        "https://physionet.org/content/parkinsons-disease-smartwatch/",
        _PHYSIONET,
        _imu_pads,
    ),
    "cinc2016": PublicSet(
        "Heart sounds of the 2016 PhysioNet/CinC Challenge",
        "heart-sound",
        "Liu et al. 2016; PhysioNet",
        "https://physionet.org/content/challenge-2016/",
        _PHYSIONET,
        _cinc2016,
    ),
}


def public_set(name: str) -> PublicSet:
    """Look a data set up."""
    if name not in SETS:
        raise InputError(f"There is no data set '{name}'. The nearest is '{nearest(name, SETS)}'.")
    return SETS[name]


def fetch(chosen: PublicSet, out: Path, *, mirror: str | None, show: Show) -> list[str]:
    """Fill `out`, which is new or was left unfinished, and return what its user should know."""
    readme = f"{chosen.title}\nCite: {chosen.credit}\nTerms: {chosen.page}\n".encode()
    source = _Source(mirror or chosen.address, out / _DOWNLOADS, show)
    try:
        if (out / _README).is_file() and (out / _README).read_bytes() == readme:
            return [f"{out} already holds it."]
        if not source.folder.is_dir():
            make_empty_folder(out)
            make_folder(source.folder, private=False)
        chosen.arrange(source, out)
    except OSError as error:
        raise InputError(f"{error.filename or out}: cannot be used: {error.strerror}.") from error
    except (ValueError, LookupError, TypeError, zipfile.BadZipFile, zlib.error) as error:
        raise InputError(
            f"{source.address}: its files are not those expected ({error}). Delete {out} and try again, or "
            f"get them from {chosen.page}"
        ) from error
    write_atomic(out / _README, readme)
    shutil.rmtree(source.folder)
    return source.notes
