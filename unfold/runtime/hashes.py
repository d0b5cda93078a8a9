"""Hashes of source code, by which the caches know what made an entry."""

import ast
import contextlib
import functools
import hashlib
import importlib.metadata
import importlib.util
import site
import sysconfig
import uuid
from collections.abc import Iterator
from importlib.machinery import ModuleSpec, PathFinder
from pathlib import Path
from typing import Any

from unfold.errors import require

_NUMERICAL_LIBRARIES = ("numpy", "scipy", "numba", "cvxpy", "clarabel", "torch")
_THIS_PROCESS = uuid.uuid4().bytes
_first_seen = {str(path): path.read_bytes() for path in Path(__file__).parents[1].rglob("[!.]*.py")}


def source_digest(*modules: str, skipping: tuple[str, ...] = ()) -> str:
    """Return a hash of the source of `modules` and of all that they import, without running it.

    Imports are followed at any depth of a file, but not into other installed libraries, nor into
    the packages in `skipping`. Once a file has changed under a running process, nobody knows which
    version it runs, so it gets a hash that no other process has.
    """
    specs: dict[str, ModuleSpec | None] = {}
    for module in modules:
        require(_find(module, specs), f"module {module} cannot be found")
    own = {module.partition(".")[0] for module in modules} | {"unfold"}
    skipped = tuple(f"{package}." for package in skipping)
    sources: dict[str, bytes] = {}
    seen, pending = set(), list(modules)
    while pending:
        module = pending.pop()
        if module in seen or f"{module}.".startswith(skipped):
            continue
        seen.add(module)
        top = module.partition(".")[0]
        spec: Any = _find(module, specs) if top in own or not _is_library(top) else None
        if spec is None or not spec.has_location:  # a name in a module, or a bare folder
            continue
        source = spec.loader.get_data(spec.origin)
        edited = source != _first_seen.setdefault(spec.origin, source)
        sources[module] = source + _THIS_PROCESS * edited
        if spec.origin.endswith(".py"):
            package = module if spec.submodule_search_locations else module.rpartition(".")[0]
            pending += _imports(source, package)
    return hashlib.sha256(repr(sorted(sources.items())).encode()).hexdigest()[:16]


@functools.cache
def library_versions() -> dict[str, str | None]:
    """Return the versions of the libraries that a method's numbers depend on."""
    versions: dict[str, str | None] = {}
    for name in _NUMERICAL_LIBRARIES:
        try:
            versions[name] = importlib.metadata.version(name).partition("+")[0]
        except importlib.metadata.PackageNotFoundError:
            versions[name] = None
    return versions


def _find(module: str, specs: dict[str, ModuleSpec | None]) -> ModuleSpec | None:
    """Like `importlib.util.find_spec`, which would import the packages above the module.

    `specs` keeps what has been looked up.
    """
    if module not in specs:
        package, dot, name = module.rpartition(".")
        specs[module] = None
        if not dot:
            with contextlib.suppress(ImportError, ValueError):
                specs[module] = importlib.util.find_spec(name)
        elif (above := _find(package, specs)) and above.submodule_search_locations:
            specs[module] = PathFinder.find_spec(name, list(above.submodule_search_locations))
    return specs[module]


@functools.cache
def _is_library(package: str) -> bool:
    """Return whether a package is Python's own or installed, wherever the path has it from."""
    spec = _find(package, {})
    if not (spec and spec.origin):
        return False
    path = Path(spec.origin)
    folder = path.parents[1] if spec.submodule_search_locations else path.parent
    folders = [sysconfig.get_path("stdlib"), *site.getsitepackages(), site.getusersitepackages()]
    installed = any(folder.glob(f"{package}-*.dist-info")) or folder.name.endswith("-packages")
    return installed or any(map(path.is_relative_to, folders))


@functools.cache
def _imports(source: bytes, package: str) -> list[str]:
    """Return the full name of everything that the source imports, be it a module or not."""
    try:
        tree = ast.parse(source)
    except SyntaxError:  # it cannot run either, and importing it says why
        return []
    names = []
    for node in _statements(tree):
        if isinstance(node, ast.Import):
            for alias in node.names:
                parts = alias.name.split(".")
                names += [".".join(parts[: count + 1]) for count in range(len(parts))]
        elif isinstance(node, ast.ImportFrom):
            above = package.rsplit(".", node.level - 1)[0] if node.level else None
            base = ".".join(filter(None, [above, node.module]))
            names += [base, *(f"{base}.{alias.name}" for alias in node.names)]
    return names


def _statements(node: ast.AST) -> Iterator[ast.AST]:
    """Like `ast.walk`, without the expressions, which would slow down `import unfold`."""
    for block in ("body", "orelse", "handlers", "finalbody", "cases"):
        for child in getattr(node, block, ()):
            yield child
            yield from _statements(child)
