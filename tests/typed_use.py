"""The types that a user's program gets. mypy checks this file, and nothing runs it."""

from typing import assert_type

import unfold
from unfold.formulations import MaxMinRate
from unfold.system.formulation.problem import FormulationProblem
from unfold.system.formulation.solution import FormulationSolution
from unfold.system.precoders import DownlinkSolution

solve = unfold.solver()
uplink = assert_type(unfold.load_problem("a.npz", link="uplink"), unfold.Problem)
downlink = assert_type(unfold.load_problem("a.npz", link="downlink"), unfold.Downlink)
stated = assert_type(unfold.load_problem("a.npz", formulation=MaxMinRate()), FormulationProblem)
assert_type(unfold.load_problem("a.npz", P_BS=1), unfold.Problem | unfold.Downlink)

assert_type(solve(uplink[:2], start=solve(uplink[:2])), unfold.Solution)
assert_type(solve(downlink), DownlinkSolution)
assert_type(solve(stated), FormulationSolution)
assert_type(unfold.score(uplink, phi=1, W=[0, 0], q=0.1), unfold.Solution)
assert_type(unfold.score(downlink, phi=1, W=[[0]]), DownlinkSolution)
assert_type(unfold.score(stated, x=[1.0]), FormulationSolution)
rate = solve(unfold.load_problem("a.npz")).sum_rate
