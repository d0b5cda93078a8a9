from pathlib import Path

import numpy as np
import pytest

from writers import LIMITS, assert_reads, channels


@pytest.mark.usefixtures("no_warning")
def test_a_folder_of_arrays(problem):
    Path("data.v2").mkdir()
    for name, value in (channels(problem) | LIMITS).items():
        np.save(f"data.v2/{name}.npy", value)
    Path("data.v2/notes.txt").write_text("traced")
    assert_reads("data.v2", problem)
