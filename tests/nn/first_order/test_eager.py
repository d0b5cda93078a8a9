from helpers import V1


def test_it_is_solved_and_evaluated_from_the_command_line(cli):
    model = f"model={V1 / 'unfolded_fast.npz'}"
    text = cli("solve", f"input={V1 / 'mixed.npz'}", "output=a.npz", model)
    assert "8 of 8 feasible" in text and "converge" not in text  # its depth is fixed
    quick = ("draws=2", "scenario.M=4", "baselines=[]", "timed_draws=1", "style.dpi=30")
    assert "did not converge" not in cli("evaluate", model, *quick)
