import csv
import json
import os
import re
import shutil
import tty
from urllib.request import ProxyHandler, build_opener

import numpy as np
import pytest
import serial

from browser import PHONE, Browser
from harness import rows_of, vitalfed, wait_until
from vitalfed.common.errors import InputError, RunError
from vitalfed.recipes import predict
from vitalfed.runtime.monitor.sources import Arrivals, Event, open_source


def lines(signal):
    return "".join("!\r\n" if np.isnan(value) else f"{value:.0f}\r\n" for value in signal)


def test_piped_samples_give_the_rows_of_predict_and_load_nothing_heavy(tmp_path, run, ecg):
    signal = ecg[0].copy()
    signal[8100:9900] = np.nan
    words = "monitor", run, "-", "--rate", 250, "--save", tmp_path, "--listen", "127.0.0.1:0"
    done = vitalfed(*words, input=lines(signal), env=os.environ | {"PYTHONPROFILEIMPORTTIME": "1"})
    loaded = set(re.findall(r"\| +(\w+)$", done.stderr, re.MULTILINE))
    assert "numpy" in loaded and not loaded & {"scipy", "torch", "flwr", "pandas", "wfdb", "matplotlib"}
    assert "60.0 s; samples: 13,200; bad lines: 1,800" in done.stderr
    ours, theirs = rows_of(done), list(predict(run, [tmp_path]).rows())
    assert list(ours[0]) == list(theirs[0])
    said = {float(row["time"]): row["prediction"] for row in ours if row["row"]}
    assert len(theirs) > 60 and all(said[row["time"]] == row["prediction"] for row in theirs if row["row"])
    assert [row["reason"] for row in ours if not row["row"]] == ["no beat"]


def test_a_replugged_port_and_its_page(tmp_path, start, run, ecg):
    signal, _, odd = ecg
    port = tmp_path / "<b>port"

    def plug():
        board, line = os.openpty()
        tty.setraw(line)
        port.symlink_to(os.ttyname(line))
        os.close(line)
        return os.fdopen(board, "w"), port.resolve()

    def is_open(device):
        folder = f"/proc/{monitor.process.pid}/fd"
        return any(os.path.realpath(entry) == str(device) for entry in os.scandir(folder))

    def rows():
        return list(csv.reader(line for line in monitor.output.splitlines() if line.startswith(f"{port},")))

    board, _ = plug()
    monitor = start("monitor", run, port, "--rate", 250, "--listen", "127.0.0.1:0", "--subject", "=me")
    monitor.wait_for("file,row")
    with board:
        print(lines(signal[:5000]), end="", file=board, flush=True)
        wait_until(lambda: len(rows()) >= 23)
        port.unlink()
    monitor.wait_for("has gone")
    board, device = plug()
    with board:
        wait_until(lambda: is_open(device))
        wait_until(lambda: print("!", file=board, flush=True) or "missing sample" in monitor.output)
        print(lines(signal[5000:]), end="", file=board, flush=True)
        wait_until(lambda: sum(row[4] == "abnormal" for row in rows()) >= len(odd))
        url = re.search(r"Live page: (\S+)", monitor.output)[1]
        opener = build_opener(ProxyHandler({}))
        assert json.load(opener.open(url + "health"))["seconds"] > 55
        assert b'vitalfed_beats_total{prediction="abnormal"}' in opener.open(url + "metrics").read()
        assert b'class="flag"' in opener.open(url).read()
        if chromium := shutil.which("chromium"):
            browser = Browser(chromium, tmp_path / "profile")
            try:
                text = browser.open(url, PHONE)["text"]
            finally:
                browser.close()
            assert "<b>port" in text and "early" in text and "after a gap" in text
        monitor.process.terminate()
        assert "gaps: 0" not in monitor.finish(130)
    assert rows()[0][2] == "'=me"


def test_a_busy_port_is_a_fault_that_a_service_tries_again():
    board, line = os.openpty()
    with os.fdopen(board), os.fdopen(line), serial.Serial(name := os.ttyname(line), exclusive=True):
        with pytest.raises(RunError, match="in use by another program") as busy:
            open_source(name, baud=9600)
        assert busy.value.exit_code == 1


def test_a_named_pipe_takes_one_writer_after_another(tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    arrivals = Arrivals(open_source(str(pipe), baud=1))
    for text in (b"1\n", b"2\n"):
        pipe.write_bytes(text)
        assert [arrivals.get(30)[1] for _ in range(2)] == [text, Event.LOST]
    pipe.unlink()


@pytest.mark.parametrize(
    ("name", "message"), [("lost", "No such file"), ("a.dat", "not plain text"), ("a.gz", "Not a gzip")]
)
def test_a_source_that_cannot_be_read_is_named(tmp_path, name, message):
    for file in ("a.dat", "a.gz"):
        (tmp_path / file).write_bytes(bytes(100))
    with pytest.raises(InputError, match=f"{name}: .*{message}"):
        list(open_source(str(tmp_path / name), baud=1).chunks)
