import ast
import subprocess
import sys

from harness import ROOT

LAYERS = [
    "cli",
    "recipes",
    "reports",
    "server",
    "clients",
    "strategies",
    "models",
    "datasets",
    "privacy",
    "common",
]


def test_imports_go_down_the_layout():
    crossings = set()
    for layer in LAYERS:
        for path in (ROOT / layer).rglob("*.py"):
            depth = len(path.relative_to(ROOT).parts)
            for node in ast.walk(ast.parse(path.read_text())):
                if isinstance(node, ast.ImportFrom) and node.level == depth:
                    crossings.add((layer, (node.module or node.names[0].name).split(".")[0]))
    assert ("recipes", "models") in crossings
    assert not [(upper, lower) for upper, lower in crossings if LAYERS.index(upper) > LAYERS.index(lower)]


def test_models_and_datasets_never_load_flower():
    modules = [
        f"vitalfed.{layer}.{path.stem}"
        for layer in ("models", "datasets")
        for path in (ROOT / layer).glob("[a-z]*.py")
    ]
    modules.remove("vitalfed.models.backbones")
    program = f"import sys, {', '.join(modules)}; print('flwr' in sys.modules, 'torch' in sys.modules)"
    assert (
        subprocess.run([sys.executable, "-P", "-c", program], capture_output=True, text=True).stdout
        == "False True\n"
    )
