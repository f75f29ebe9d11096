import re
import tomllib
from collections import Counter
from pathlib import Path

ROOT = Path(__file__).parents[1]
FOLDERS = sorted(path.parent.name for path in ROOT.glob("*/__init__.py"))


def test_no_source_folder_holds_over_15_files_beside_its_signpost():
    files = (path for folder in FOLDERS for path in (ROOT / folder).rglob("*.*"))
    counts = Counter(
        path.parent for path in files if path.name != "__init__.py" and path.parent.name != "__pycache__"
    )
    assert {folder: count for folder, count in counts.items() if count > 15} == {}


def test_the_import_contracts_cover_every_folder():
    linter = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["importlinter"]
    layers, circles, *_ = linter["contracts"]
    for packages in (linter["root_packages"], layers["layers"], circles["ancestors"]):
        assert sorted(packages) == [f"vitalfed.{folder}" for folder in FOLDERS]


def test_the_architecture_names_each_folder_once():
    named = re.findall(r"`(\w+)/`", (ROOT / "docs/developer/architecture.md").read_text())
    assert sorted(name for name in named if name in FOLDERS) == FOLDERS
