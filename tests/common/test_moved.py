import inspect
import os
import re
import shutil
import subprocess
import sys
from enum import EnumType
from functools import reduce
from importlib import import_module
from pathlib import Path

import numpy as np
import pytest

from vitalfed.common.moved import MOVED

ROOT = Path(__file__).parents[2]
STORED = ROOT / "tests/stored/api-1"
FOLDERS = [path.parent.name for path in ROOT.glob("*/__init__.py")]
# For each release: a module or `module:name`, and any parameters, as `api-1/record.py` prints them.
RELEASES = {
    path.parent.name: dict(re.findall(r"^-?([^(\n]+)(.*)", path.read_text(), re.MULTILINE))
    for path in sorted(STORED.parent.glob("api-*/names.txt"))
}
NAMES, RELEASED = (STORED / "names.txt").read_text(), RELEASES[STORED.name]
NOT_IN_ALL = set(re.findall(r"^-([^(\n]+)", NAMES, re.MULTILINE))
# Internal names that are gone or take other parameters. No page documented them, and no recipe needs them.
REMOVED = {
    "recipes.on_flower.link:main",
}


def kept(places):
    return [place for place in places if not {place, place.rpartition(".")[0] * (":" in place)} & REMOVED]


KEPT = kept(RELEASED)


def find(place):
    module, _, name = place.partition(":")
    return reduce(getattr, filter(None, name.split(".")), import_module(f"vitalfed.{module}"))


def check_calls(thing, parameters):
    """The shortest and the longest call that were right still are, with each value in its place."""
    signature = inspect.signature(thing)
    by_place, _, by_name = (part.split() for part in parameters.strip("()").partition("*"))
    names = [own.rstrip("=") for own in by_place]
    assert list(signature.parameters)[: len(names)] == names
    signature.bind(*by_place, **{own.rstrip("="): None for own in by_name})
    signature.bind(
        *(own for own in by_place if "=" not in own), **{own: None for own in by_name if "=" not in own}
    )


def fault(place, released=RELEASED):
    try:
        thing = find(place)
        # An enum's parameters are Python's own, and differ between its releases.
        if released[place] and not isinstance(thing, EnumType):
            check_calls(thing, released[place])
    except (ImportError, AttributeError, TypeError, AssertionError) as error:
        # An optional package may be missing here.
        if isinstance(error, ModuleNotFoundError) and error.name in ("onnx", "onnxruntime", "psutil"):
            return None
        return f"{place}{released[place]}: {str(error).splitlines()[0]}"


def python(*arguments, **options):
    done = subprocess.run([sys.executable, *arguments], capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.parametrize("release", RELEASES)
def test_every_released_name_imports_and_takes_its_parameters(release):
    faults = [own for place in kept(RELEASES[release]) if (own := fault(place, RELEASES[release]))]
    assert not faults, "\n".join(faults)


def test_only_what_is_gone_is_listed_as_removed():
    assert [place for place in REMOVED if not fault(place)] == []


def test_the_old_place_gives_the_very_object_of_the_new():
    for place in KEPT:
        module, _, name = place.partition(":")
        if name and "." not in name:
            assert find(place) is find(MOVED.get(place, f"{MOVED.get(module, module)}:{name}")), place


def test_no_file_is_loaded_twice():
    modules = {find(place.partition(":")[0]) for place in (*KEPT, *MOVED, *MOVED.values())}
    files = [module.__file__ for module in modules if hasattr(module, "__file__")]
    assert len(files) == len(set(files))


def test_a_star_import_gives_the_names_that_the_module_defined():
    for module in (place for place in KEPT if ":" not in place):
        exec(f"from vitalfed.{module} import *", given := {})
        names = {
            place.partition(":")[2] for place in set(KEPT) - NOT_IN_ALL if place.startswith(f"{module}:")
        }
        assert {name for name in names if "." not in name} <= given.keys(), module


@pytest.mark.parametrize("place", ["common.nothing", "recipes.engine.nothing", "datasets.hrv:nothing"])
def test_what_never_existed_is_not_found(place):
    with pytest.raises(AttributeError if ":" in place else ModuleNotFoundError, match="nothing"):
        find(place)


@pytest.mark.parametrize(
    "program",
    [
        "from vitalfed.common import payloads; payloads.Request",
        "import vitalfed.recipes.engine.site; vitalfed.recipes.engine.site.Site",
        "from vitalfed.recipes.on_flower import link, node; from flwr import clientapp, serverapp;"
        "assert isinstance(link.app, serverapp.ServerApp) and isinstance(node.app, clientapp.ClientApp)",
        "from vitalfed.datasets.hrv import read_hrv",
        "from vitalfed.datasets.hrv import *; read_hrv",
        "from vitalfed.datasets.beats import write_beats",
        "from vitalfed.strategies.cohort import Cohort",
        "from vitalfed.clients.agent import Agent",
        "import vitalfed.models.svdd; from vitalfed.common.methods.general import Train",
    ],
)
def test_an_old_path_as_the_first_import(program, tmp_path):
    python("-c", program, cwd=tmp_path)


def test_a_checkout_that_was_installed_as_editable_and_then_pulled(tmp_path):
    """Such an install maps the released folders alone, and git leaves folders that hold only bytecode."""
    for folder in (*FOLDERS, "deploy/flower"):
        shutil.copytree(ROOT / folder, tmp_path / "checkout" / folder)
    for folder in ("recipes/engine", "recipes/on_flower", "common/methods"):
        (tmp_path / "checkout" / folder / "__pycache__").mkdir(parents=True, exist_ok=True)
    mapped = [place for place in RELEASED if place.isidentifier()]
    program = f"""
import sys, types
from importlib.machinery import PathFinder

class Editable:
    def find_spec(name, path, target=None):
        if name in {[f"vitalfed.{folder}" for folder in mapped]} or name == "vitalfed.deploy":
            return PathFinder.find_spec(name, [{str(tmp_path / "checkout")!r}])

sys.meta_path[:] = [own for own in sys.meta_path if "editable" not in repr(own).lower()] + [Editable]
sys.modules["vitalfed"] = types.ModuleType("vitalfed")
sys.modules["vitalfed"].__path__ = []
from vitalfed.recipes.engine import site
from vitalfed.recipes.on_flower.link import app
from vitalfed.common.methods import general
print(site.__file__, general.__file__, sep="\\n")
"""
    files = python("-c", program, cwd=tmp_path, env=os.environ | {"PYTHONPATH": ""}).splitlines()
    assert [Path(file).relative_to(tmp_path).parts[1] for file in files] == ["runtime", "protocol"]


def test_a_recipe_written_from_scratch_on_the_old_paths_simulates(tmp_path):
    assert float(python(STORED / "nearest_mean.py", tmp_path / "run")) == 1
    with np.load(tmp_path / "run/model.npz") as model:
        assert model["means"] == pytest.approx(np.array([[0, 0], [8, -4]]), abs=0.3)
