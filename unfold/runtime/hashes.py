"""Hashes of source code, by which the caches know what made an entry."""

import functools
import hashlib
import importlib.metadata
import importlib.util
import uuid
from collections.abc import Iterable
from pathlib import Path

from unfold.errors import InputError

PACKAGE = Path(__file__).parents[1]
# All that compiled code is made of: its functions, its constants and the types of its arguments.
COMPILED_FROM = (
    "runtime/*.py",
    "io/rank_one.py",
    "io/schema.py",
    "system/*.py",
    "system/formulation/dialect.py",
    "system/formulation/sets/blocks.py",
    "system/physics/limits.py",
    "solvers/**/*.py",
    "nn/curvature/steps.py",
    "nn/kernel/*.py",
    "nn/formulation/constants.py",
    "nn/formulation/kernel/*.py",
    "nn/formulation/tape/machine.py",
)
_NUMERICAL_LIBRARIES = ("numpy", "scipy", "numba", "cvxpy", "clarabel", "torch")
_THIS_PROCESS = uuid.uuid4().bytes
_first_seen = {path: path.read_bytes() for path in PACKAGE.rglob("[!.]*.py")}


def compiled_digest(own: Path) -> str:
    """Return a hash of the source of a compiled function that stands in the file `own`."""
    return _digest({own, *(path for pattern in COMPILED_FROM for path in PACKAGE.glob(pattern))})


def source_digest(*modules: str, skipping: tuple[str, ...] = ()) -> str:
    """Return a hash of the packages that hold `modules`, less the subpackages in `skipping`.

    For a module outside any package, all modules and packages in its folder count.
    """
    files: set[Path] = set()
    for name in {module.partition(".")[0] for module in modules}:
        if (spec := importlib.util.find_spec(name)) is None:
            raise InputError(f"module {name} cannot be found")
        folders = [Path(folder) for folder in spec.submodule_search_locations or ()]
        if not folders:
            beside = Path(str(spec.origin)).parent
            files.update(beside.glob("*.py"))
            folders = [marker.parent for marker in beside.glob("*/__init__.py")]
        for folder in folders:
            skipped = [folder.joinpath(*package.split(".")[1:]) for package in skipping]
            files.update(x for x in folder.rglob("*.py") if not any(map(x.is_relative_to, skipped)))
    return _digest(files)


def _digest(files: Iterable[Path]) -> str:
    """Return a hash of the files' content.

    Once a file has changed under a running process, nobody knows which version it runs, so it
    gets a hash that no other process has.
    """
    hashes = []
    for path in filter(Path.is_file, files):  # an editor's lock is a link to nothing
        source = path.read_bytes()
        if source != _first_seen.setdefault(path, source):
            source += _THIS_PROCESS
        hashes.append(hashlib.sha256(path.name.encode() + source).digest())
    return hashlib.sha256(b"".join(sorted(hashes))).hexdigest()[:16]


@functools.cache
def library_versions() -> dict[str, str]:
    """Return the versions of the libraries that a method's numbers depend on."""
    return {x: importlib.metadata.version(x).partition("+")[0] for x in _NUMERICAL_LIBRARIES}
