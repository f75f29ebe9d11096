"""`data get` against a publisher of our own on loopback."""

import hashlib
import io
import json
import threading
import zipfile
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import numpy as np
import pytest
import soundfile
import wfdb

from harness import vitalfed
from vitalfed.common import InputError
from vitalfed.datasets.ecg.synthetic import synthetic_beats
from vitalfed.datasets.public.catalogue import SETS, fetch
from vitalfed.datasets.public.download import ChecksumError, OfflineError, download
from vitalfed.recipes import get_recipe

BLOB = np.random.default_rng(0).bytes(300_000)
RNG = np.random.default_rng(1)


def sha256(data):
    return hashlib.sha256(data).hexdigest()


class Publisher(BaseHTTPRequestHandler):
    """Sends at most `server.limit` bytes of a body, then hangs up."""

    def do_GET(self):
        server = self.server
        server.asked.append(self.headers["Range"])
        if (data := server.files.get(self.path[1:])) is None:
            return self.send_error(404)
        tag, start = f'"{sha256(data)}"', 0
        if server.ranges and self.headers["Range"] and self.headers["If-Range"] == tag:
            start = int(self.headers["Range"][6:-1])
            if start >= len(data):
                return self.send_error(416)
        self.send_response(206 if start else 200)
        self.send_header("ETag", tag)
        self.send_header("Content-Length", len(data) - start)
        if start:
            self.send_header("Content-Range", f"bytes {start}-{len(data) - 1}/{len(data)}")
        self.end_headers()
        self.wfile.write(data[start:][: server.limit.pop(0) if server.limit else None])

    def log_message(self, *arguments):
        pass


@pytest.fixture
def publisher():
    with ThreadingHTTPServer(("127.0.0.1", 0), Publisher) as server:
        server.files, server.asked, server.limit, server.ranges = {"f": BLOB}, [], [], True
        server.url = f"http://127.0.0.1:{server.server_port}"
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        yield server
        server.shutdown()


@pytest.mark.parametrize("ranges", [True, False])
def test_a_broken_download_goes_on_by_itself(publisher, tmp_path, ranges):
    publisher.limit, publisher.ranges, shown = [100_000, 150_000], ranges, []
    download(f"{publisher.url}/f", tmp_path / "f", sha256=sha256(BLOB), show=lambda *both: shown.append(both))
    assert (tmp_path / "f").read_bytes() == BLOB
    assert publisher.asked == [None, "bytes=100000-", "bytes=250000-" if ranges else "bytes=150000-"]
    assert shown[-1] == (len(BLOB), len(BLOB))


@pytest.mark.parametrize("later", [BLOB, BLOB[::-1]], ids=["same", "changed"])
def test_a_later_call_resumes_unless_the_file_has_changed(publisher, tmp_path, later):
    publisher.limit = [1000, 0, 0, 0]
    with pytest.raises(OfflineError, match="goes on from here"):
        download(f"{publisher.url}/f", tmp_path / "f")
    assert not (tmp_path / "f").exists()
    publisher.files["f"] = later
    download(f"{publisher.url}/f", tmp_path / "f")
    assert ((tmp_path / "f").read_bytes() == later, publisher.asked[-1]) == (True, "bytes=1000-")


def test_a_wrong_or_missing_file_is_never_kept(publisher, tmp_path):
    with pytest.raises(ChecksumError, match=sha256(BLOB)):
        download(f"{publisher.url}/f", tmp_path / "f", sha256="0" * 64)
    with pytest.raises(OfflineError, match="404"):
        download(f"{publisher.url}/g", tmp_path / "g")
    assert not {path.name for path in tmp_path.iterdir()} & {"f", "f.part", "g"}


def zipped(files):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w") as archive:
        for name, data in files.items():
            archive.writestr(name, data)
    return buffer.getvalue()


def project(name, files):
    listing = "".join(f"{sha256(data)} {key}\n" for key, data in files.items())
    return {
        f"{name}/1.0.0/{key}": data for key, data in (files | {"SHA256SUMS.txt": listing.encode()}).items()
    }


def text(rows, delimiter=","):
    return "\n".join(delimiter.join(map(str, row)) for row in rows).encode()


def published(name, scratch):
    """A few records, laid out as the publisher has them."""
    if name == "ecg5000":
        beats = synthetic_beats(8, 0)
        rows = np.column_stack([beats.y + 1.0, beats.x])
        files = {"ECG5000_TRAIN.txt": text(rows[:5], "  "), "ECG5000_TEST.txt": text(rows[5:], "  ")}
        return {"ECG5000.zip": zipped(files | {"ECG5000.txt": "about", "../ECG5000_TRAIN.arff": "no"})}
    if name == "depresjon":
        day = text([("timestamp", "activity"), *((1709251200 + 60 * t, t % 7) for t in range(2880))])
        files = {"scores.csv": "number,days\ncondition_1,1\ncontrol_1,2\n", "control/control_1.csv": day}
        files["condition/condition_1.csv"] = day.replace(b",6", b",9")
        return {"depresjon.zip": zipped({f"data/{key}": data for key, data in files.items()})}
    if name == "heart-disease":
        return {
            f"processed.{hospital}.data": text([[40 + grade, *[1] * 11, "?", grade]]) + b"\n"
            for hospital, grade in (("cleveland", 0), ("hungarian", 1), ("switzerland", 3), ("va", 4))
        }
    if name == "cinc2016":
        soundfile.write(sound := io.BytesIO(), RNG.normal(0, 0.1, 6000), 2000, format="WAV")
        files = {"a0001.wav": sound.getvalue(), "a0001.hea": "no", "REFERENCE.csv": "a0001,1\n"}
        return project(
            "challenge-2016", {"training.zip": zipped({f"training-a/{k}": v for k, v in files.items()})}
        )
    if name == "imu-pads":
        files = {}
        for person, condition in (("001", "Healthy"), ("002", "Essential Tremor"), ("003", "Parkinson's")):
            files[f"patients/patient_{person}.json"] = json.dumps({"condition": condition}).encode()
            for task in ("StretchHold_LeftWrist", "Relaxed_LeftWrist"):
                rows = np.column_stack([np.arange(1024) / 100, RNG.normal(size=(1024, 6))])
                files[f"movement/timeseries/{person}_{task}.txt"] = text(rows)
        return project("parkinsons-disease-smartwatch", files)

    def record(name, extension, beats):
        signal = np.sin(np.arange(1280) / 9 + len(name))[:, None]
        wfdb.wrsamp(name, 128, ["mV"], ["MLII"], signal, fmt=["212"], write_dir=str(scratch))
        wfdb.wrann(name, extension, 100 + 100 * np.arange(beats), ["N"] * beats, write_dir=str(scratch))
        return {path.name: path.read_bytes() for path in scratch.glob(f"{name}.*")}

    if name == "mitdb":
        return project("mitdb", record("100", "atr", 10) | {"x_mitdb/x_108.hea": b"no"})
    return project("chf2db", record("chf201", "ecg", 400)) | project("nsr2db", record("nsr001", "ecg", 800))


@pytest.mark.parametrize(
    ("name", "records", "labels"),
    [
        ("ecg5000", 8, None),
        ("mitdb", 10, [10, 0]),
        ("rr-heart-failure", 3, [2, 1]),
        ("depresjon", 3, [2, 1]),
        ("heart-disease", 4, [1, 3]),
        ("imu-pads", 2, [1, 1]),
        ("cinc2016", 1, [0, 1]),
    ],
)
def test_each_set_becomes_a_folder_that_its_recipe_reads(publisher, tmp_path, name, records, labels):
    publisher.files = published(name, tmp_path)
    fetch(SETS[name], tmp_path / "out", mirror=publisher.url, show=lambda *progress: None)
    recipe = get_recipe(SETS[name].recipe)
    labelled = {"label_column": "disease"} if name == "heart-disease" else {}
    read = recipe.load(tmp_path / "out", recipe.settings(**labelled))
    assert len(read) == records == read.label_counts().sum()
    assert labels in (None, read.label_counts().tolist())
    assert not (tmp_path / "out" / ".downloads").exists()


def test_the_command_fetches_once_and_leaves_other_folders_alone(publisher, tmp_path):
    publisher.files = published("ecg5000", tmp_path)
    arguments = ("data", "get", "ecg5000", "--mirror", publisher.url)
    assert sha256(publisher.files["ECG5000.zip"]) in vitalfed(*arguments, cwd=tmp_path).stderr
    assert "already holds it" in vitalfed(*arguments, cwd=tmp_path).stderr
    assert len(publisher.asked) == 1
    assert "not an empty folder" in vitalfed(*arguments, "--out", tmp_path, code=2).stderr
    assert "mitdb" in vitalfed("data", "get", "mitbih", code=2).stderr


def test_a_folder_can_be_the_mirror_and_a_web_page_is_no_archive(tmp_path):
    (tmp_path / "ECG5000.zip").write_text("<html>Please log in</html>")
    with pytest.raises(InputError, match="not those expected"):
        fetch(SETS["ecg5000"], tmp_path / "out", mirror=str(tmp_path), show=print)
    (tmp_path / "ECG5000.zip").write_bytes(published("ecg5000", tmp_path)["ECG5000.zip"])
    fetch(SETS["ecg5000"], tmp_path / "out", mirror=str(tmp_path), show=print)
    assert (tmp_path / "out" / "ECG5000_TEST.txt").exists()
