import os
from pathlib import Path

import pytest

import unfold
from unfold.runtime.hashes import source_digest

from helpers import write_file


def test_every_form_of_import_is_followed(as_new_process):
    write_file(
        "mine/top.py",
        "import numpy, loose, mine.plain as plain\n"
        "from mine import (\n    first,\n    second,\n)\n"
        "from .inner import name\n"
        "def later():\n    try:\n        pass\n    except OSError:\n        import mine.lazy\n",
    )
    write_file("mine/inner/__init__.py", "from ..bare import deep\n")
    used = ["mine/inner/__init__", "loose", "mine/__init__", "mine/bare/deep"]
    used += [f"mine/{name}" for name in ("plain", "first", "second", "lazy")]
    for name in used[1:]:
        write_file(f"{name}.py", "")
    digests = []
    for name in ("mine/unused", *used, "mine/unused"):
        with open(f"{name}.py", "a") as file:
            file.write("x = 1\n")
        as_new_process()
        digests.append(source_digest("mine.top"))
    assert len(set(digests)) == 1 + len(used) and digests[-1] == digests[-2]


@pytest.mark.parametrize("folder", ["other/site-packages", "target"])
def test_libraries_from_other_folders_are_not_followed(as_new_process, monkeypatch, folder):
    """Following them into NumPy and PyTorch would add minutes to every start."""
    name = f"library_{len(folder)}"
    write_file(f"target/{name}-1.0.dist-info/METADATA", "")
    write_file("uses_library.py", f"import {name}")
    Path(folder).mkdir(parents=True, exist_ok=True)
    monkeypatch.syspath_prepend(os.path.abspath(folder))
    digests = set()
    for text in ("x = 1", "x = 2"):
        write_file(f"{folder}/{name}/__init__.py", text)
        as_new_process()
        digests.add(source_digest("uses_library"))
    assert len(digests) == 1


def test_a_missing_module_is_an_error():
    with pytest.raises(unfold.InputError, match="unfold.solvers.gone cannot be found"):
        source_digest("unfold.solvers.gone")


def test_a_process_shares_nothing_after_an_edit_under_it(as_new_process):
    write_file("edited.py", "x = 1")
    as_new_process()
    old = source_digest("edited")
    write_file("edited.py", "x = 2")
    between = source_digest("edited")
    as_new_process()
    assert len({old, between, source_digest("edited")}) == 3
