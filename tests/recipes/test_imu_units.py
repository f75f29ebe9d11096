import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from vitalfed.common import InputError
from vitalfed.common.progress import Progress
from vitalfed.recipes import get_recipe, predict
from vitalfed.runtime.run import Run
from vitalfed.server.journal import Journal
from vitalfed.server.run_folder import RunFolder

RECIPE = get_recipe("imu-balance")
RELEASED = Path(__file__).parents[1] / "stored/format-1/runs/imu-balance"
DEGREES = 180 / np.pi


@pytest.fixture
def trial(tmp_path):
    def write(unit="", scale=1.0):
        time, path = np.arange(500) / 50, tmp_path / "trial.csv"
        axes = 0.1 * scale * np.sin(np.outer([31, 17, 7], time))
        header = ",".join(["time", *(f"{axis} ({unit})" if unit else axis for axis in "xyz")])
        np.savetxt(path, np.vstack([time, axes]).T, "%.7f", ",", header=header, comments="")
        return path

    return write


def model_of_today(tmp_path, ending=""):
    folder = RunFolder(shutil.copytree(RELEASED, tmp_path / f"run{len(ending)}"))
    model = folder.load_model()
    settings, features = model.settings | {"unit": "auto"}, (model.features[0] + ending,)
    folder.save_model(replace(model, settings=settings, features=features))
    return folder.path


def same(run, path, expected, *assignments):
    return np.allclose(predict(run, [path], assignments=assignments).records.x, expected, atol=1e-4)


def test_a_released_model_takes_values_as_written_and_a_new_one_converts(tmp_path, trial):
    radians, degrees = (predict(RELEASED, [trial("", scale)]).records.x for scale in (1, DEGREES))
    assert not np.allclose(radians, degrees, atol=1e-3)
    assert same(RELEASED, trial("deg/s", DEGREES), degrees)
    assert "unit=auto" in " ".join(predict(RELEASED, [trial("deg/s", DEGREES)]).warnings())
    assert same(RELEASED, trial("deg/s", DEGREES), radians, "unit=auto")
    assert same(RELEASED, trial("", DEGREES), radians, "unit=deg/s")
    assert same(model_of_today(tmp_path), trial("deg/s", DEGREES), radians)


def test_a_model_refuses_another_quantity(tmp_path, trial):
    gyroscope, accelerometer = model_of_today(tmp_path), model_of_today(tmp_path, "; in m/s^2")
    with pytest.raises(InputError, match="holds acceleration"):
        predict(gyroscope, [trial("g")])
    with pytest.raises(InputError, match="holds rotation"):
        predict(accelerometer, [trial("rad/s")])
    expected = predict(accelerometer, [trial("m/s^2", 9.80665)]).records.x
    assert same(accelerometer, trial("g"), expected) and same(accelerometer, trial(), expected, "unit=g")


def test_an_amplitude_in_the_files_unit_keeps_them_unconverted(trial):
    records = RECIPE.read(trial("deg/s", DEGREES), RECIPE.settings(amplitude=5.7))
    assert records.x.max() == pytest.approx(5.73, abs=0.01) and not records.warnings


@pytest.mark.parametrize("values", [{}, {"unit": "none"}, {"unit": "g"}, {"unit": "auto", "amplitude": 0.2}])
def test_a_job_says_whether_to_convert_in_a_way_that_released_agents_accept(values):
    job = RECIPE.job(settings := RECIPE.settings(**values))
    assert ("unit" in job.settings) == (settings.unit == "g")
    assert RECIPE.with_reading(RECIPE.job_values(job), []).unit == settings.unit


def test_a_resumed_run_of_the_first_release_stays_unconverted(tmp_path):
    folder = RunFolder(tmp_path / "run")
    journal = folder.begin(RECIPE.name, RECIPE.settings())
    journal.save(settings={name: value for name, value in journal.start.settings.items() if name != "unit"})
    folder.release()
    with Run(RECIPE, RECIPE.settings(), folder.path, runtime="grpc", progress=Progress(), resume=True) as run:
        assert run.settings.unit == Journal.open(folder.path).start.settings["unit"] == "none"
