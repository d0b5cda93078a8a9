from pathlib import Path

import numpy as np
import pytest

import unfold

from helpers import ROOT, drawn
from plain import assert_feasible, assert_honest


@pytest.mark.parametrize("name", ["plain.npz", "l'été à 5°, (a=b) [1].mat", "日本語 $x.npz"])
def test_generate_then_solve(cli, name):
    cli("generate", f"output={name}", "draws=5", "scenario.M=9", "scenario.min_rate=0.1")
    assert "5 of 5 feasible" in cli("solve", f"input={name}", f"output=new/{name}")
    assert_feasible(unfold.load_problem(name), unfold.load_solution(f"new/{name}"))


def test_an_infeasible_instance_gives_status_3(cli):
    problem = drawn(3, M=6).replace(Gamma_r_dB=[5, 60, 5])
    problem.save("a.npz")
    text = cli("solve", "input=a.npz", "output=b.npz", status=3)
    assert "instance 1: radar floor provably unreachable" in text
    assert unfold.load_solution("b.npz").feasible.tolist() == [True, False, True]
    assert_honest(problem, unfold.load_solution("b.npz"))


def test_the_example_file(cli):
    assert "8 of 8 feasible" in cli("solve", f"input={ROOT / 'data/example.npz'}", "output=a.npz")


@pytest.mark.parametrize("name", ["b.npz", "b.mat"])
def test_solve_stores_them_and_says_what_to_do(cli, name):
    drawn(3, M=16).save("a.npz")
    job = ("solve", "input=a.npz", f"output={name}")
    assert "converge" not in cli(*job) and unfold.load_solution(name).converged.all()
    text = cli(*job, "options.most_layers=2")
    assert "3 of 3 did not converge" in text and "raise options.most_layers" in text
    np.testing.assert_array_equal(unfold.load_solution(name).iterations, 2)
    assert "raise options.iterations" in cli(*job, "method=exact", "options.iterations=1")


def test_a_file_is_solved_as_a_sequence(cli, refused):
    cli("generate", "output=slots.npz", "draws=9", "correlation=0.995", "chunk=4")
    problem = unfold.load_problem("slots.npz")
    assert (problem.G_t == problem.G_t[0]).all()
    cli("solve", "input=slots.npz", "output=design.npz", "sequence=true", "chunk=4")
    stored, last = unfold.load_solution("design.npz"), None
    for index in range(9):
        last = unfold.solver()(problem[index], start=last)
        np.testing.assert_array_equal(stored.phi[index], last.phi[0])
    assert "slot_seconds" in refused("generate", "output=a.npz", "doppler_hz=10")


def test_a_formulations_solve_counts_what_fails_the_test_and_keeps_what_ctrl_c_leaves(
    cli, monkeypatch
):
    from unfold.nn.formulation import scales, solver

    def prepare(batch, first, threads):
        if first:
            raise KeyboardInterrupt
        return scales.prepare(batch, first, threads)

    words = "solve", "formulation=downlink_sum_rate", "input=in.npz", "options.most_layers=2"
    cli("generate", words[1], "scenario.M=4", "draws=3", "output=in.npz")
    assert "3 of 3 are feasible, but fail the test" in cli(*words, "output=all.npz")
    monkeypatch.setattr(solver, "prepare", prepare)
    monkeypatch.setattr(solver, "_MOST_INSTANCES", 2)
    printed = cli(*words, "threads=1", "output=out.npz", status=130)
    assert "first 2 of 3 designs are in out_first.npz" in printed
    assert len(unfold.load_solution("out_first.npz")) == 2 and not Path("out.npz").exists()
