import os
import threading

import numpy as np
import pytest

from vitalfed.common import InputError, files


def test_a_failed_write_leaves_the_old_file_whole(tmp_path, monkeypatch):
    path = tmp_path / "a.json"
    files.write_json(path, {"format": 1, "value": "old"})

    def full(descriptor):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(InputError, match=r"a\.json.*No space"):
        files.write_json(path, {"format": 1, "value": "new"})
    assert files.read_json(path, newest=1)["value"] == "old"
    assert list(tmp_path.iterdir()) == [path]


def test_a_pickled_array_is_not_opened(tmp_path):
    header = np.frombuffer(b'{"format": 1}', np.uint8)
    np.savez(tmp_path / "a.npz", __header__=header, weights=np.array([{}], object))
    with pytest.raises(InputError, match="damaged"):
        files.read_arrays(tmp_path / "a.npz", newest=1)


def test_a_newer_or_cut_file_is_named(tmp_path):
    path = tmp_path / "a.npz"
    files.write_arrays(path, {"format": 2}, {"x": np.ones(3)})
    with pytest.raises(InputError, match=r"a\.npz: format 2 is newer"):
        files.read_arrays(path, newest=1)
    path.write_bytes(path.read_bytes()[:100])
    with pytest.raises(InputError, match=r"a\.npz: damaged"):
        files.read_arrays(path, newest=2)


def test_the_two_ways_to_lock_shut_each_other_out(tmp_path):
    path, entered = tmp_path / "lock", threading.Event()

    def enter():
        with files.locked(path):
            entered.set()

    with files.locked(path), pytest.raises(InputError, match="busy"):
        files.take_lock(path, busy="busy")
    held = files.take_lock(path, busy="busy")
    threading.Thread(target=enter, daemon=True).start()
    assert not entered.wait(0.2)
    held.release()
    assert entered.wait(20)


def test_a_lock_that_cannot_be_made_is_named(tmp_path):
    (tmp_path / "lock").mkdir()
    with pytest.raises(InputError, match="lock: cannot be written"), files.locked(tmp_path / "lock"):
        pass
