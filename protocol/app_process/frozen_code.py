"""An app's code, read once and imported from memory, so that its hash is that of what runs."""

import hashlib
import linecache
import os
import sys
from collections.abc import Iterator, Sequence
from importlib.abc import MetaPathFinder
from importlib.machinery import ModuleSpec, SourceFileLoader, all_suffixes
from importlib.util import decode_source, find_spec, spec_from_file_location
from pathlib import Path
from types import CodeType, ModuleType

from ...common.files import read_bytes


class FrozenCode(MetaPathFinder):
    """The `pyproject.toml` and the modules of a folder, less hidden folders and virtual environments.

    Args:
        package: The app's top-level package. If it is installed outside the folder, it is taken in too.

    Attributes:
        sha256: Of the lines that `sha256sum` prints for these files, in the order of their names.
    """

    def __init__(self, folder: Path, package: str) -> None:
        self._roots = [folder]
        files = {path.relative_to(folder).as_posix(): path for path in _modules(folder)}
        if (description := folder / "pyproject.toml").exists():
            files[description.name] = description
        inside = {path.resolve() for path in files.values()}
        for home in _homes(package):
            self._roots.append(home)
            found = (own for own in _modules(home) if own.resolve() not in inside)
            files |= {f"installed/{own.relative_to(home.parent).as_posix()}": own for own in found}
        self._contents: dict[Path, bytes] = {}
        listing = hashlib.sha256()
        for name, path in sorted(files.items()):
            content = self._contents.setdefault(path.resolve(), read_bytes(path))
            listing.update(os.fsencode(f"{hashlib.sha256(content).hexdigest()}  {name}\n"))
        self.sha256 = listing.hexdigest()

    def find_spec(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        """Find a module as Python would, and give it the content that it had."""
        others = (own.find_spec(name, path, target) for own in sys.meta_path if own is not self)
        spec = next(filter(None, others), None)
        if spec is None or spec.origin is None:
            return self._deleted(name, sys.path if path is None else path) or spec
        if not spec.has_location:
            return spec
        content = self._contents.get((file := Path(spec.origin)).resolve())
        if content is not None and file.suffix == ".py":
            spec.loader = _Loader(name, spec.origin, content)
        elif (content is not None or self._covers(file)) and content != file.read_bytes():
            raise ImportError(f"{file} has been added or changed since the run began", name=name)
        return spec

    def _deleted(self, name: str, places: Sequence[str]) -> ModuleSpec | None:
        last = name.rpartition(".")[2]
        for place in places:
            for file in (Path(place, last, "__init__.py"), Path(place, f"{last}.py")):
                if (content := self._contents.get(file.resolve())) is not None:
                    return spec_from_file_location(name, file, loader=_Loader(name, str(file), content))
        return None

    def _covers(self, file: Path) -> bool:
        return any(
            not any(_is_apart(root / own) for own in file.relative_to(root).parents[:-1])
            for root in self._roots
            if file.is_relative_to(root)
        )


class _Loader(SourceFileLoader):
    """It neither reads nor writes `__pycache__`, whose files can outlast a change of the source."""

    def __init__(self, name: str, path: str, source: bytes) -> None:
        super().__init__(name, path)
        self._source = source

    def get_code(self, fullname: str | None) -> CodeType:
        code = compile(self._source, self.path, "exec", dont_inherit=True)
        # Tracebacks and TorchScript read the source from there.
        lines = [f"{line}\n" for line in decode_source(self._source).split("\n")]
        linecache.cache[self.path] = len(self._source), None, lines, self.path
        return code


def _homes(package: str) -> list[Path]:
    if not package.isidentifier() or package in sys.modules or (spec := find_spec(package)) is None:
        return []
    return [Path(own) for own in spec.submodule_search_locations or [spec.origin or ""] if own]


def _modules(path: Path, above: tuple[Path, ...] = ()) -> Iterator[Path]:
    """Links are followed, except in a circle. What this user may not list cannot be imported either."""
    if path.name.endswith(tuple(all_suffixes())) and path.is_file():
        yield path
    elif os.access(path, os.R_OK | os.X_OK) and path.is_dir() and (real := path.resolve()) not in above:
        for own in path.iterdir():
            if not _is_apart(own):
                yield from _modules(own, (*above, real))


def _is_apart(path: Path) -> bool:
    marks = (path / "pyvenv.cfg", path / "conda-meta")
    return path.name.startswith(".") or path.name == "__pycache__" or any(map(os.path.exists, marks))
