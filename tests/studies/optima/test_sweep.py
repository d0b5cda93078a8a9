from pathlib import Path

import pytest

import unfold
from unfold.studies.optima.statements import WAYS, family
from unfold.studies.optima.sweep import scored


@pytest.mark.parametrize("number", range(len(WAYS)), ids=[way for _, way in WAYS])
def test_every_way_of_writing_reaches_its_optimum(number):
    one = family(number, 1, seed=1, most_users=6)
    score = scored(one, unfold.solver()(one.problem))
    # The compiled search is no bound on a sum rate.
    assert 0.99 < score.shares[0] < (1.05 if "sum rate" in one.name else 1.0001), one.name
    assert score.converged[0], one.name


def test_the_command_counts_poor_designs(cli):
    unfold.nn.Network(1, formulation=unfold.formulations.SumRate()).save("shallow.npz")
    cli("optima", "families=1", "draws=2", "network=shallow.npz", "output=sweep.md")
    row = next(x for x in Path("sweep.md").read_text().splitlines() if x.startswith("| all"))
    assert [x.strip() for x in row.split("|")[5:8]] == ["2", "0", "0"]
