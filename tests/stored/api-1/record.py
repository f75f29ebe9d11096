"""Print `names.txt` for the vitalfed that Python imports, whose folder is the argument.

A line is a module, or `module:name` for a public name that the module defines or exports. Functions, methods
and classes carry their parameters: those after `*` go by keyword only, and those with `=` may be left out.
A leading `-` marks a name that the module's `__all__` leaves out.
"""

import ast
import inspect
import sys
from importlib import import_module
from pathlib import Path


def defined(body):
    for node in body:
        if isinstance(node, ast.FunctionDef | ast.ClassDef):
            yield node.name, node
        elif isinstance(node, ast.Assign | ast.AnnAssign):
            for target in getattr(node, "targets", None) or [node.target]:
                names = getattr(target, "elts", [target])
                yield from ((own.id, node) for own in names if isinstance(own, ast.Name))


def parameters(thing, node):
    if not (isinstance(node, ast.FunctionDef | ast.ClassDef) and callable(thing)):
        return ""
    try:
        found = inspect.signature(thing).parameters.values()
    except ValueError:
        return ""
    found = [own for own in found if own.default is own.empty or not own.name.startswith("_")]
    by_place, by_name = (
        [own.name + "=" * (own.default is not own.empty) for own in found if own.kind in kinds]
        for kinds in ((0, 1), (inspect.Parameter.KEYWORD_ONLY,))
    )
    return f"({' '.join(by_place + ['*'] * bool(by_name) + by_name)})"


def lines(path, root):
    name = ".".join(path.relative_to(root).with_suffix("").parts).removesuffix(".__init__")
    module = import_module(f"vitalfed.{name}")
    yield name
    names = dict.fromkeys(getattr(module, "__all__", ())) | dict(defined(ast.parse(path.read_text()).body))
    for own, node in names.items():
        if own.startswith("_"):
            continue
        thing = getattr(module, own)
        mark = "" if own in getattr(module, "__all__", names) else "-"
        yield f"{mark}{name}:{own}{parameters(thing, node)}"
        for member, inner in dict(defined(node.body if isinstance(node, ast.ClassDef) else ())).items():
            if not member.startswith("_") and hasattr(thing, member):
                yield f"{name}:{own}.{member}{parameters(getattr(thing, member), inner)}"


if __name__ == "__main__":
    root = Path(sys.argv[1])
    for folder in sorted(path.parent for path in root.glob("*/__init__.py")):
        for path in sorted({*folder.rglob("*.py")} - {folder / "__main__.py"}):
            print(*lines(path, root), sep="\n")
