"""The manual's links lead somewhere, its commands are valid, and its first steps work as written."""

import csv
import json
import re
import shlex
import shutil
import subprocess
import sys
from importlib import import_module
from importlib.util import find_spec

import numpy as np
import pytest
import typer
from pydantic import TypeAdapter

from harness import ROOT, free_port, metrics_of, rows_of, vitalfed
from vitalfed.cli.main import app
from vitalfed.common.settings import parse_assignments, resolve
from vitalfed.datasets.ecg.reader import write_beats
from vitalfed.datasets.ecg.synthetic import synthetic_beats
from vitalfed.datasets.public.catalogue import SETS
from vitalfed.privacy.policy import Policy
from vitalfed.recipes.catalogue import BUILT_IN, RECIPES, check_reading_assignments

SOURCE = [own.parent for own in ROOT.glob("*/__init__.py")]
FOLDERS = ["docs", "examples", "deploy", "benchmarks", ".ci", *SOURCE]
FILES = sorted(
    path
    for path in (*ROOT.iterdir(), *(own for folder in FOLDERS for own in (ROOT / folder).rglob("*")))
    if path.is_file() and not {"__pycache__", "wheels", "build"} & set(path.relative_to(ROOT).parts)
)
PAGES = [path for path in FILES if path.suffix == ".md"]


def commands(text):
    lines = re.findall(r"^    (?:sudo -u \w+ )?vitalfed (.*)", text, re.MULTILINE)
    return [shlex.split(line.partition(" > ")[0]) for line in lines]


def prose(page):
    return re.sub(r"^```.*?^```", "", page.read_text(), flags=re.MULTILINE | re.DOTALL)


def anchors(page):
    titles = re.findall(r"^#+ (.*)", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles}


def links(page):
    found = re.findall(r'(?:\]\(|\b(?:src|href)=")(?!https?:)([^)"#]*)#?([^)"]*)', prose(page))
    return [((page.parent / name).resolve() if name else page, anchor) for name, anchor in found]


def dead(targets):
    return [
        f"{target}#{anchor}"
        for target, anchor in targets
        if not target.exists() or (anchor and anchor not in anchors(target))
    ]


def test_every_page_is_reached_from_the_index():
    reached, waiting = set(), [ROOT / "docs/README.md"]
    while waiting:
        if (page := waiting.pop()) in PAGES and page not in reached:
            reached.add(page)
            waiting += [target for target, _ in links(page)]
    assert set(PAGES) - reached == set()


def test_the_pages_that_code_and_units_name_exist():
    named = [
        (ROOT / name, anchor)
        for path in FILES
        for name, anchor in re.findall(
            r"(?<![\w-])(docs/[\w/-]+\.md)#?([\w-]*)", path.read_text(errors="replace"), re.ASCII
        )
    ]
    assert named and dead(named) == []


def test_the_reference_is_what_the_code_gives(tmp_path):
    """The generator also fails on a setting with no description, or a flag with no help."""
    subprocess.run([sys.executable, ROOT / "docs/generator/write.py", tmp_path], check=True)
    for name in ("commands.md", "settings.md"):
        stored = (ROOT / "docs/reference" / name).read_text()
        assert stored == (tmp_path / name).read_text(), "Run `make docs`."


@pytest.mark.parametrize("name", [*BUILT_IN, "policy"])
def test_the_reference_gives_each_setting_once_with_a_default_that_set_takes(name):
    text = (ROOT / "docs/reference/settings.md").read_text()
    sections = dict(re.findall(r"^#+ ([^\n]*)\n(.*?)(?=^#|\Z)", text, re.MULTILINE | re.DOTALL))
    if name == "policy":
        kind, titles = Policy, ["The site's policy"]
    else:
        kind = BUILT_IN[name].settings
        titles = re.findall(r"\[(.*?)\]", re.search(rf"^\| `{name}` .*", text, re.MULTILINE)[0])
    rows = re.findall(r"^\| `(\w+)` \| (.*?) \|", "".join(sections[own] for own in titles), re.MULTILINE)
    assert sorted(key for key, _ in rows) == sorted(kind.model_fields)
    for key, cell in rows:
        shown = (re.search(rf"([^>]*) for {name}", cell) or re.match("([^<]*)", cell))[1]
        given = parse_assignments(kind, [f"{key}={'' if shown == 'empty' else shown.strip('`')}"])[key]
        field = kind.model_fields[key]
        assert TypeAdapter(field.annotation).validate_python(given) == field.default, key


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_links_and_commands(page):
    text = page.read_text()
    assert dead(links(page)) == []
    for script in re.findall(r"\b(?:benchmarks|deploy|tests)/[\w/.-]*\w", text):
        assert (ROOT / script).exists() or script == "deploy/wheels"
    for words in commands(text):
        command, rest = typer.main.get_command(app), list(words)
        while hasattr(command, "commands"):
            command = command.commands[rest.pop(0)]
        given = command.make_context(command.name, rest).params
        assignments = list(given.get("assignments") or [])
        if given.get("epsilon"):
            assignments.append(f"epsilon={given['epsilon']}")
        if given.get("recipe") in RECIPES:
            resolve(RECIPES[given["recipe"]].settings, assignments=assignments)
        elif command.name in ("policy", "privacy"):
            resolve(Policy, assignments=assignments)
        elif command.name == "validate":
            resolve(RECIPES["tabular"].settings, assignments=assignments)
        elif command.name == "get":
            assert given["name"] in (None, *SETS)
        elif not str(given.get("recipe")).endswith("/"):
            assert not given.get("recipe")
            check_reading_assignments(assignments)


@pytest.fixture
def desk(tmp_path, beats_folder):
    shutil.copytree(beats_folder, tmp_path / "my-ecg")
    (tmp_path / "new-ecg").mkdir()
    write_beats(synthetic_beats(40, seed=2), tmp_path / "new-ecg")
    return tmp_path


@pytest.mark.long
def test_the_readme_from_ones_own_data_to_a_federation(desk, start):
    text = (ROOT / "README.md").read_text().replace("coordinator.example", f"127.0.0.1:{free_port()}")
    *alone, standing, agent, server = commands(text)
    done = {words[0]: vitalfed(*words, cwd=desk) for words in alone}
    assert len(rows_of(done["predict"])) == 40
    assert (desk / "flagged.png").exists()
    start(*standing, cwd=desk).wait_for("Ready for runs")
    start(*agent, cwd=desk)
    start(*(word.replace("north", "south") for word in agent), "--state", "south", cwd=desk)
    start(*server, cwd=desk).finish()
    assert metrics_of(desk / "runs/joint")["sites"] == 2


def test_the_python_examples(desk):
    pytest.importorskip("onnxruntime")
    program = "\n".join(
        re.findall(r"```python\n(.*?)```", (ROOT / "docs/researcher/python.md").read_text(), re.DOTALL)
    )
    lines = subprocess.check_output([sys.executable, "-c", program], cwd=desk, text=True).splitlines()
    assert len(lines) == 1 + 40 + 2
    assert float(lines[-2]) > 0.95 and float(lines[-1]) > 0.9


def test_the_names_for_a_recipe_from_scratch_are_defined_where_the_page_says():
    rows = re.findall(
        r"^\| `([\w.]+)` \| (`.*`) \| .* \|$", (ROOT / "docs/researcher/python.md").read_text(), re.MULTILINE
    )
    assert rows
    for module, names in rows:
        assert set(re.findall(r"\w+", names)) <= vars(import_module(f"vitalfed.{module}")).keys()


@pytest.mark.long
def test_the_tutorial_with_real_agents_gives_what_it_shows(real_data, tmp_path, start):
    text = (ROOT / "docs/researcher/tutorial.md").read_text().replace("127.0.0.1", f"127.0.0.1:{free_port()}")
    blocks = re.findall(r"```(\w+)\n(.*?)```", text, re.DOTALL)
    (tmp_path / "study.toml").write_text(dict(blocks)["toml"])
    (tmp_path / "new-patients.csv").write_text(dict(blocks)["csv"])
    (mirror := tmp_path / "mirror").mkdir()
    for table in real_data.glob("heart-disease/*/patients.csv"):
        (mirror / f"processed.{table.parent.name}.data").write_text(table.read_text().partition("\n")[2])
    agents, done = {}, []
    for words in commands(text.replace("--out heart\n", "--out heart --mirror mirror\n")):
        if words[0] == "agent":
            agents[words[1]] = start(*words, cwd=tmp_path)
            continue
        if words[0] == "export" and not find_spec("onnxruntime"):
            continue
        if words == ["server", "federation"]:
            (server := start(*words, cwd=tmp_path)).wait_for("Ready for runs")
            continue
        if "MODEL" in words:
            words[1] = re.search(r"vitalfed predict (\S+)", agents["switzerland.kit"].output)[1]
        done.append(vitalfed(*words, cwd=tmp_path))
    assert "Listening on" in server.output and not any("Listening on" in own.stderr for own in done)
    printed = "".join(own.stdout + own.stderr for own in done)
    for line in "".join(block for kind, block in blocks if kind == "text").splitlines():
        assert line in printed
    with (tmp_path / "runs/model/coefficients.csv").open(encoding="utf-8-sig") as file:
        fitted = {row[0]: row[1:] for row in csv.reader(file)}
    shown = re.findall(r"^\| `(.*)` \| ([\d. |]+) \|$", text, re.MULTILINE)
    assert len(shown) == 5
    for name, numbers in shown:
        assert " | ".join(f"{float(own):.2f}" for own in fitted[name][2:]) == numbers
    session = pytest.importorskip("onnxruntime").InferenceSession(tmp_path / "heart.onnx")
    names = json.loads(session.get_modelmeta().custom_metadata_map["feature_names"])
    for patient, row in zip(csv.DictReader(dict(blocks)["csv"].split()), rows_of(done[-2]), strict=True):
        patient |= {f"cp = {patient['cp']}": 1, "chol": "nan"}
        features = np.array([[float(patient.get(name, 0)) for name in names]], np.float32)
        (score,) = session.run(["score"], {"features": features})
        assert float(row["score"]) == pytest.approx(score.item(), abs=1e-4)
