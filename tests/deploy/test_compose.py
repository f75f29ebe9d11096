"""The compose file with no container engine: its services' own commands, run as processes."""

import json
import os
import re
import shutil
import subprocess
import sys

import numpy as np
import pytest
import yaml

from harness import BIN, ROOT, free_port, metrics_of, wait_until

DOCKERFILE = (ROOT / "deploy/docker/Dockerfile").read_text()


def generate(sites):
    command = [sys.executable, ROOT / "deploy/docker/compose.py", str(sites)]
    return subprocess.run(command, capture_output=True, text=True, check=True).stdout


def instruction(name, target):
    """The last such line, in JSON form, up to the end of a stage."""
    text = re.match(rf"(?s).* AS {target}\n.*?(?=\nFROM|\Z)", DOCKERFILE)[0]
    return json.loads(re.findall(rf"(?m)^{name}.*? (\[.*\])$", text)[-1])


class Project:
    """Stands in for the engine: a volume is a folder, and a service sees only the paths that it mounts."""

    def __init__(self, text, folder, start, **variables):
        text = re.sub(r"\$\{(\w+):-(.*?)\}", lambda m: str(variables.get(m[1], m[2])), text).replace(
            "$$", "$"
        )
        self.services, self._folder, self._start = yaml.safe_load(text)["services"], folder, start
        self._ports = {"9443": free_port(), "9444": free_port()}

    def _on_this_machine(self, name, words):
        places = {"/tmp": self._folder / f"tmp-{name}", "/opt/vitalfed": ROOT / "deploy/docker"}
        for source, target, *_ in (volume.split(":") for volume in self.services[name]["volumes"]):
            places[target] = (ROOT if source.startswith("./deploy") else self._folder) / source
        for place in places.values():
            if not place.exists():
                place.mkdir()
        mounted = re.compile(rf"(?<![\w/])({'|'.join(places)})(?![\w-])")
        for word in words:
            word = re.sub(r"(coordinator|0\.0\.0\.0):(?=\d)", "127.0.0.1:", word)
            word = re.sub(r"\b944[34]\b", lambda m: str(self._ports[m[0]]), word)
            yield mounted.sub(lambda m: str(places[m[1]]), word)

    def up(self, name):
        service = self.services[name]
        words = [*service.get("entrypoint", instruction("ENTRYPOINT", "base")), *service["command"]]
        program, *arguments = self._on_this_machine(name, words)
        environment = os.environ | service.get("environment", {}) | {"PATH": f"{BIN}:{os.environ['PATH']}"}
        return self._start(
            *arguments, program=shutil.which(program, path=environment["PATH"]), env=environment
        )

    def is_healthy(self, name):
        words = self._on_this_machine(
            name, instruction("HEALTHCHECK", self.services[name]["build"]["target"])
        )
        environment = os.environ | {"PATH": f"{BIN}:{os.environ['PATH']}"}
        return subprocess.run(list(words), env=environment, capture_output=True).returncode == 0

    def run(self):
        """In the order of `depends_on`. Returns the run's folder."""
        self.up("prepare").finish()
        sites = [name for name in self.services if name.startswith("site-")]
        assert not self.is_healthy("coordinator")
        assert not self.is_healthy(sites[0])
        running = [self.up("coordinator")]
        wait_until(lambda: self.is_healthy("coordinator"))
        running += map(self.up, sites)
        assert "Listening on" not in self.up("train").finish()
        assert [service.process.poll() for service in running] == [None] * len(running)
        assert self.is_healthy("coordinator") and self.is_healthy(sites[0])
        (report,) = (self._folder / "compose-runs").glob("*/report.html")
        return report.parent


def test_the_committed_file_is_the_generators_and_is_valid(tmp_path):
    assert (ROOT / "compose.yaml").read_text() == generate(3)
    (tmp_path / "ten.yaml").write_text(generate(10))
    files = [ROOT / "compose.yaml", tmp_path / "ten.yaml"]
    subprocess.run([BIN / "check-jsonschema", "--builtin-schema", "vendor.compose-spec", *files], check=True)
    for path in files:
        content = yaml.safe_load(path.read_text())
        for name, service in content["services"].items():
            assert service.get("depends_on", {}).keys() <= content["services"].keys()
            if name.startswith("site-"):
                assert (service["volumes"], name in content["volumes"]) == ([f"{name}:/site"], True)


def test_three_sites_through_to_the_report(tmp_path, start, beats_folder):
    (tmp_path / "quick.toml").write_text("rounds = 2\nepochs = 1\nfeatures = 128\n")
    variables = {"DATA": beats_folder, "SETTINGS": "./quick.toml", "OWNER": f"{os.getuid()}:{os.getgid()}"}
    project = Project((ROOT / "compose.yaml").read_text(), tmp_path, start, **variables)
    run = project.run()
    assert (metrics_of(run)["recipe"], metrics_of(run)["sites"]) == ("ecg-anomaly", 3)
    assert metrics_of(run)["test"]["auc"] > 0.8
    rows = [set((tmp_path / f"site-{n}/data/beats.csv").read_text().splitlines()[1:]) for n in (1, 2, 3)]
    assert sum(map(len, rows)) == len(set.union(*rows)) == 600
    assert not (tmp_path / "coordinator/data").exists()
    kit = (tmp_path / "site-1/site.kit").read_text()
    project.up("prepare").finish()
    assert (tmp_path / "site-1/site.kit").read_text() == kit


def test_another_recipe_and_number_of_sites(tmp_path, start):
    rng = np.random.default_rng(0)
    rows = [f"r{i},{i % 2},{','.join(map(str, rng.normal(i % 2, 1, 4)))}" for i in range(60)]
    (tmp_path / "sounds").mkdir()
    (tmp_path / "sounds/t.csv").write_text("\n".join(["id,label,a,b,c,d", *rows]))
    (tmp_path / "quick.toml").write_text("trees = 2\nsupervised = true\n")
    variables = {"DATA": "./sounds", "SETTINGS": "./quick.toml", "OWNER": f"{os.getuid()}:{os.getgid()}"}
    run = Project(generate(1), tmp_path, start, RECIPE="heart-sound", **variables).run()
    assert (metrics_of(run)["recipe"], metrics_of(run)["test"]["n"]) == ("heart-sound", 18)


@pytest.mark.parametrize("machine", ["amd64", "arm64"])
def test_a_lock_meets_the_projects_requirements_without_cuda(machine):
    import tomllib

    from packaging.requirements import Requirement

    lines = (ROOT / f"deploy/locks/{machine}.txt").read_text().splitlines()
    pins = dict(line.split("==") for line in lines if not line.startswith("#"))
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    for wanted in map(Requirement, project["dependencies"] + project["optional-dependencies"]["audio"]):
        assert pins[wanted.name] in wanted.specifier
    assert pins["torch"] == "2.9.1" if machine == "arm64" else pins["torch"].endswith("+cpu")
    assert not [name for name in pins if name.startswith(("nvidia", "cuda", "triton"))]
