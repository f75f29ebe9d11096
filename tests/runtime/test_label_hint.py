"""A table whose labels are in a column with an unusual name, and a run that does not name it."""

from contextlib import nullcontext

import pytest

from vitalfed.common import InputError
from vitalfed.common.errors import RunError
from vitalfed.common.progress import Progress
from vitalfed.recipes import get_recipe, simulate
from vitalfed.runtime.apps import Responder
from vitalfed.runtime.run import Run
from vitalfed.runtime.site import Site
from vitalfed.runtime.study.conduct import deploy
from vitalfed.server.transport.local_grid import LocalGrid

HINT = "--set label_column=COLUMN"


@pytest.fixture
def table(tmp_path):
    rows = (f"p{n},{30 + n * 7 % 41},{180 + n * 13 % 97},{n % 2}\n" for n in range(80))
    (path := tmp_path / "visits.csv").write_text("id,age,chol,had_mi\n" + "".join(rows))
    return path


@pytest.mark.parametrize("name", ["tabular", "hrv-clusters", "heart-sound"])
def test_a_simulation_names_the_setting(table, tmp_path, name):
    with pytest.raises(InputError, match=HINT):
        simulate(get_recipe(name), table, out=tmp_path / "run")


def test_it_is_not_named_to_those_who_gave_it(table, tmp_path):
    recipe = get_recipe("tabular")
    with pytest.raises(InputError, match="two or more classes") as caught:
        simulate(recipe, table, out=tmp_path / "run", settings=recipe.settings(label_column="none"))
    assert HINT not in str(caught.value)


@pytest.mark.parametrize("values", [{}, {"epsilon": 3}, {"epsilon": 3, "classes": ("0", "1")}])
def test_a_coordinator_names_the_setting(table, tmp_path, values):
    recipe = get_recipe("tabular")
    sites = {name: Responder(Site(name, table, state=tmp_path / name), {"tabular": recipe}) for name in "ab"}
    run = Run(recipe, recipe.settings(**values), tmp_path / "run", runtime="local", progress=Progress())
    with pytest.raises(RunError, match=HINT):
        deploy(run, lambda: nullcontext(LocalGrid(sites)), 2, (), None)
