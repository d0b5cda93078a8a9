from pathlib import Path

import numpy as np

import unfold
from unfold.data.families import family

from plain import assert_honest


def test_the_network_keeps_up_with_search_on_a_sample_of_the_sweep():
    shares = []
    for number in range(0, 305, 19):
        problem = family(number, 2, seed=2).problem
        ours, best = unfold.solver()(problem), unfold.solver("search", starts=8)(problem)
        assert_honest(problem, ours)
        assert_honest(problem, best)
        shares += list((ours.sum_rate / np.maximum(best.sum_rate, 1e-300))[best.feasible])
    assert len(shares) > 25 and min(shares) > 0.9 and np.minimum(shares, 1).mean() > 0.99


def test_the_command_lists_the_weakest_families(cli, refused):
    text = cli("families", "families=2", "draws=2", "listed=1", "output=out")
    assert text.count("weights + min_rate") == 2 and " of 2" in text
    assert "unfolded_fast" in Path("out/families.md").read_text()
    assert "draws is 0" in refused("families", "draws=0")
