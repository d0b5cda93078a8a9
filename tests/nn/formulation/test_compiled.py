import numpy as np
import pytest
import torch

import unfold
from unfold import minimize
from unfold.formulations import SHIPPED
from unfold.nn.formulation import compiled, solver, starts
from unfold.nn.formulation.scales import prepare
from unfold.system.formulation.batch import FormulationBatch
from unfold.system.formulation.optimality import examine

from formulation_helpers import SMALL_SCENARIO, distance, stated


@pytest.mark.parametrize("name", ["sum_rate", "downlink_least_power"])
def test_the_tapes_gradients_give_the_verdict_of_autograd(name):
    problem = SHIPPED[name]().source(SMALL_SCENARIO).draw(2)
    found, rows = unfold.solver()(problem), prepare(FormulationBatch(problem), threads=1)
    z = rows.encode({name: torch.tensor(x) for name, x in found.variables.items()})
    z[1] += 0.3 * torch.arange(z.shape[1]).cos()
    ours, theirs = rows.examine(z), examine(rows.batch, rows.layout, z, splits=True)
    assert ours.converged.tolist() == theirs.converged.tolist() == [True, False]
    torch.testing.assert_close(ours.multipliers, theirs.multipliers, rtol=1e-6, atol=1e-9)


def test_threads_change_no_design(monkeypatch):
    monkeypatch.setattr(compiled, "_WORTH_A_THREAD", 1)
    monkeypatch.setattr(starts, "_MOST_NUMBERS", 1)
    monkeypatch.setattr(solver, "_MOST_INSTANCES", 2)  # two threads then take 4 and 1 instances
    problem = stated(
        lambda a, x: minimize((1 + distance(a, x)) * (2 + (3 * x).sin().sum() / 2)),
        a=np.linspace(-2, 2, 10).reshape(5, 2),
    )
    one, two = (unfold.solver(threads=x)(problem).variables["x"] for x in (1, 2))
    np.testing.assert_array_equal(one, two)


def test_without_a_tape_each_instance_still_gets_its_own_design(monkeypatch):
    monkeypatch.setattr(solver, "_MOST_INSTANCES", 2)  # of the 4 that two threads are offered
    a = np.linspace(-2, 2, 10).reshape(5, 2)
    problem = stated(lambda a, x: minimize(1 + distance(a, x) + 1e-9 * x.erf().sum()), a=a)
    solve = unfold.solver("search", starts=1, iterations=30, rounds=0, threads=2)
    np.testing.assert_allclose(solve(problem, solve(problem)).variables["x"], a, atol=0.02)
