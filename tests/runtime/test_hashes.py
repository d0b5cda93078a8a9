import ast
import functools
import shutil
from pathlib import Path

import pytest

import unfold
from unfold.runtime import hashes
from unfold.runtime.hashes import COMPILED_FROM, PACKAGE, compiled_digest, source_digest

from helpers import write_file

MARKS = {"leaf", "inlined", "compiled", "jitable", "intrinsic", "borrowed"}


def names_in(node):
    """Yield the names that a statement reads, each with its attribute. Methods do not compile."""
    if isinstance(node, ast.Attribute) and isinstance(node.value, ast.Name):
        yield node.value.id, node.attr
    elif isinstance(node, ast.Name):
        yield node.id, None
    elif isinstance(node, ast.ClassDef):
        for field in (x for x in node.body if not isinstance(x, ast.FunctionDef)):
            yield from names_in(field)
    else:
        for child in ast.iter_child_nodes(node):
            yield from names_in(child)


@functools.cache
def definitions(path):
    """Return the statement that binds each global name of a file."""
    found = {}
    for node in ast.parse(path.read_text()).body:
        if isinstance(node, ast.ImportFrom):
            found |= {alias.asname or alias.name: (node, alias.name) for alias in node.names}
        elif isinstance(node, ast.FunctionDef | ast.ClassDef):
            found[node.name] = node, node.name
        elif isinstance(node, ast.Assign | ast.AnnAssign):
            stored = (x for x in ast.walk(node) if isinstance(getattr(x, "ctx", None), ast.Store))
            found |= {x.id: (node, x.id) for x in stored if isinstance(x, ast.Name)}
    return found


def follow(path, name, attribute, seen):
    """Add to `seen` all global names that a name is made of."""
    if name not in definitions(path) or (path, name, attribute) in seen:
        return
    seen.add((path, name, attribute))
    node, original = definitions(path)[name]
    if not isinstance(node, ast.ImportFrom):
        for read in names_in(node):
            follow(path, *read, seen)
    elif node.module.startswith("unfold."):
        home = PACKAGE.parent.joinpath(*node.module.split("."))
        if (home / f"{original}.py").exists():
            follow(home / f"{original}.py", attribute, None, seen)
        else:
            file = home / "__init__.py" if home.is_dir() else home.with_suffix(".py")
            follow(file, original, attribute, seen)


def test_the_compile_cache_watches_all_that_compiled_code_reads():
    assert all(any(PACKAGE.glob(pattern)) for pattern in COMPILED_FROM)
    watched = {path for pattern in COMPILED_FROM for path in PACKAGE.glob(pattern)}
    count = 0
    for path in (x for x in PACKAGE.rglob("*.py") if "unfold.runtime." in x.read_text()):
        seen = set()
        for name, (node, _) in definitions(path).items():
            marks = getattr(node, "decorator_list", [getattr(node, "value", None) or ast.Pass()])
            if any(read in MARKS for mark in marks for read, _ in names_in(mark)):
                follow(path, name, None, seen)
                count += 1
        assert {file for file, _, _ in seen} - watched <= {path}, path
        assert not seen or path in watched or path.parent.name == "studies"
    assert count > 150


def test_only_the_source_of_compiled_code_compiles_again(as_new_process, monkeypatch):
    shutil.copytree(PACKAGE, "copy", ignore=shutil.ignore_patterns("__pycache__", "*.npz"))
    monkeypatch.setattr(hashes, "PACKAGE", Path("copy"))
    write_file("own.py", "")

    def after_editing(*patterns):
        for pattern in patterns:
            paths = list(Path().glob(pattern))
            assert paths, pattern
            for path in paths:
                path.write_text(path.read_text() + "x = 1\n")
        as_new_process()
        return compiled_digest(Path("own.py"))

    others = ("cli", "evaluation", "training", "studies", "data", "nn", "nn/pdd")
    assert after_editing() == after_editing(*(f"copy/{x}/*.py" for x in others))
    names = ("own.py", "copy/nn/kernel/layer.py", "copy/solvers/search/lbfgs.py")
    assert len({after_editing(), *map(after_editing, names)}) == 4


@pytest.mark.parametrize(
    ("module", "counted", "ignored"),
    [
        ("mine.top", ["mine/top", "mine/bare/deep"], ["lone", "mine/skipped/inner"]),
        ("lone", ["lone", "helper", "mine/bare/deep"], ["notes/script"]),
    ],
)
def test_a_module_counts_with_its_package_or_its_folder(as_new_process, module, counted, ignored):
    for name in ("mine/__init__", "mine/top", "lone"):
        write_file(f"{name}.py", "")
    digests = []
    for name in (*counted, *ignored):
        write_file(f"{name}.py", "x = 1")
        as_new_process()
        digests.append(source_digest(module, skipping=("mine.skipped",)))
    assert len(set(digests[: len(counted)])) == len(set(digests)) == len(counted)


def test_a_missing_module_is_an_error():
    with pytest.raises(unfold.InputError, match="gone cannot be found"):
        source_digest("gone.layer")


def test_a_process_shares_nothing_after_an_edit_under_it(as_new_process):
    write_file("edited.py", "x = 1")
    as_new_process()
    old = source_digest("edited")
    write_file("edited.py", "x = 2")
    between = source_digest("edited")
    as_new_process()
    assert len({old, between, source_digest("edited")}) == 3
