"""Gathers a user's sampler, with the modules that it imports from beside it and its data files."""

from __future__ import annotations

import ast
import os
import site
import sys
import sysconfig
from collections.abc import Iterator
from importlib.util import find_spec
from pathlib import Path

from campaign.errors import InputError
from workers.samplers.table import SamplerTable

MAX_BYTES = 2**28
_OURS = Path(__file__).resolve().parents[2]


def is_installed(path: str | Path) -> bool:
    """Installed code is expected on the workers already."""
    homes = [*site.getsitepackages(), site.getusersitepackages(), sysconfig.get_path("stdlib")]
    homes += [str(_OURS / name) for name in ("campaign", "workers", "storage")]
    return any(Path(path).resolve().is_relative_to(Path(home).resolve()) for home in homes)


def _module_files(root: Path, parts: list[str]) -> Iterator[Path]:
    """Those that importing a module runs: each package above it, then itself."""
    for end in range(1, len(parts) + 1):
        stem = root.joinpath(*parts[:end])
        found = (path for path in (stem / "__init__.py", stem.with_suffix(".py")) if path.is_file())
        yield from list(found)[:1]


def _find(module: str, *first: Path) -> tuple[Path, list[Path]]:
    """The folder that a module is imported from, and its files, without importing anything."""
    parts = module.split(".")
    for home in (*first, *(Path(os.path.abspath(p)) for p in sys.path)) if all(parts) else ():
        paths = list(_module_files(home, parts))
        if paths and parts[-1] in (paths[-1].stem, paths[-1].parent.name):
            return home, paths
    return Path(), []


def installed_source(module: str) -> bytes | None:
    _, paths = _find(module)
    return paths[-1].read_bytes() if paths else None


def _imports(tree: ast.AST, path: Path, roots: list[Path]) -> Iterator[Path]:
    for at in ast.walk(tree):
        if isinstance(at, ast.Import):
            wanted = [(roots, alias.name) for alias in at.names]
        elif isinstance(at, ast.ImportFrom):
            homes = list(path.parents[at.level - 1 : at.level]) if at.level else roots
            wanted = [(homes, f"{at.module or ''}.{alias.name}".strip(".*")) for alias in at.names]
        else:
            continue
        for homes, name in wanted:
            found = (p for home in homes for p in _module_files(home, name.split(".")) if name)
            yield from (p for p in found if not is_installed(p))


def _binds(tree: ast.AST, name: str) -> bool:
    return any(
        {getattr(at, field, None) for field in ("name", "asname", "id")} & {name, "*", "__getattr__"}
        for at in ast.walk(tree)
    )


class Sources:
    """Files by their path from the campaign's folder."""

    def __init__(self, folder: Path, where: str) -> None:
        self.files: dict[str, bytes] = {}
        self.installed: dict[str, bytes] = {}
        """The source of a sampler that is installed: not sent, but watched for changes."""
        self._folder, self._where = Path(os.path.abspath(folder)), where
        self._seen: set[tuple[object, ...]] = set()
        self._size = 0

    def _refuse(self, problem: str) -> InputError:
        return InputError(f"{self._where}: {problem}")

    def relative(self, path: str) -> str:
        return os.path.relpath(self._folder / os.path.expanduser(path), self._folder)

    def add(self, table: SamplerTable, has_callable: bool) -> None:
        if (key := (table.python, table.command, table.files)) in self._seen:
            return
        self._seen.add(key)
        if table.python and not has_callable:
            self._add_python(*table.python.rsplit(":", 1))
        for word in table.command or ():
            if not os.path.isabs(word) and os.path.isfile(self._folder / word):
                self._add_file(self._folder / word, self._folder)
                if word.endswith(".py"):
                    self._add_module(self._folder / word, self._folder, [(self._folder / word).parent])
        for pattern in table.files:
            if os.path.isabs(pattern):
                raise self._refuse(f"sampler.files: write {pattern} from the campaign file's folder.")
            exact = self._folder / pattern
            places = [exact] if exact.exists() else sorted(self._folder.glob(pattern))
            if not places:
                raise self._refuse(f"sampler.files: {pattern} does not exist in {self._folder}.")
            for path in (p for place in places for p in (place, *sorted(place.rglob("*")))):
                ignored = (
                    p == "__pycache__" or p.endswith(".zarr")
                    for p in path.relative_to(self._folder).parts[:-1]
                )
                if path.is_file() and not any(ignored):
                    self._add_file(path, self._folder)

    def _add_python(self, place: str, function: str) -> None:
        root = self._folder
        if place.endswith(".py"):
            path = Path(os.path.abspath(root / place))
            if not path.is_file():
                raise self._refuse(f"sampler.python: {place} does not exist in {root}. Check the path.")
            tree = self._add_module(path, root, [path.parent, root])
        else:
            home, paths = _find(place, root)
            if not paths:
                top = place.partition(".")[0]
                if not top.isidentifier() or find_spec(top) is None:
                    raise self._refuse(f"sampler.python: there is no module {place}. Install it.")
                return
            if is_installed(paths[-1]):
                self.installed[place] = paths[-1].read_bytes()
                return
            tree = [self._add_module(path, home, [home]) for path in paths][-1]
        if not _binds(tree, function):
            raise self._refuse(f"sampler.python: {place} defines no {function}. Check the name.")

    def _add_module(self, path: Path, root: Path, roots: list[Path]) -> ast.AST:
        try:
            tree = ast.parse(self._add_file(path, root), path.name)
        except (SyntaxError, ValueError) as error:
            raise self._refuse(f"the sampler is not valid Python: {error}.") from None
        self._seen.add((path,))
        for imported in _imports(tree, path, roots):
            if (imported,) not in self._seen:
                self._add_module(imported, root, roots)
        return tree

    def _add_file(self, path: Path, root: Path) -> bytes:
        name = os.path.relpath(path, root)
        try:
            if name not in self.files:
                self._size += path.stat().st_size
                if self._size > MAX_BYTES:
                    raise self._refuse(
                        f"with {name} the sampler's files pass {MAX_BYTES >> 20} MiB. Put large "
                        "data where the workers can read it, and pass its path as a parameter."
                    )
                self.files[name] = path.read_bytes()
        except OSError as error:
            raise self._refuse(f"{name} cannot be read: {error.strerror}.") from None
        return self.files[name]
