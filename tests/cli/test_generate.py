import unfold

from plain import assert_feasible


def test_generate_adds_the_teacher(cli):
    cli("generate", "output=a.mat", "draws=3", "scenario.M=6", "teacher=exact")
    assert_feasible(unfold.load_problem("a.mat"), unfold.load_solution("a.mat"))
