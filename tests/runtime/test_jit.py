import gc
import os
import subprocess
import sys
from pathlib import Path

import numba

SMALL = """
import numpy as np
from unfold.runtime.jit import compiled, leaf

@leaf
def twice(x):
    return 2 * x

@compiled
def entry(x):
    return twice(np.sum(x))
"""


def test_the_users_own_numba_code_compiles_as_without_us(capsys):
    @numba.experimental.jitclass([("x", numba.int64)])
    class Box:
        def __init__(self, x):
            self.x = x

    class Watching(numba.core.compiler.Compiler):
        def compile_extra(self, function):
            collecting.append(gc.isenabled())
            return super().compile_extra(function)

    names, collecting = {}, []
    exec("def made(x): return x + 1", names)
    assert numba.njit(pipeline_class=Watching)(names["made"])(Box(2).x) == 3
    assert collecting == [True] and not capsys.readouterr().err


def test_disabling_numba_disables_the_users_code_only():
    Path("small.py").write_text(SMALL)
    script = (
        "import numba, numpy, small; print(small.entry(numpy.ones(3)));"
        "print(type(numba.njit(lambda: 1)).__name__)"
    )
    variables = {"NUMBA_DISABLE_JIT": "1", "NUMBA_CACHE_DIR": "named"}
    out = subprocess.check_output([sys.executable, "-c", script], env=os.environ | variables)
    assert out.split() == [b"6.0", b"function"]
