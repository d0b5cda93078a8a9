from types import SimpleNamespace

import numpy as np

from unfold.evaluation import timing
from unfold.studies.race import Course, Setting, race


def test_each_side_is_cut_on_validation_to_its_least_time_that_reaches_the_goal(monkeypatch):
    clock = [0.0]
    monkeypatch.setattr(timing, "time", SimpleNamespace(perf_counter=lambda: clock[0]))

    def ladder(cost, top=1.0):
        """Step n takes n times `cost` seconds, and closes the gap to `top` by a factor of 10."""
        for steps in range(1, 6):

            def solve(levels, steps=steps):
                clock[0] += steps * cost * len(levels)
                return SimpleNamespace(objective=levels * top * (1 - 0.1**steps))

            yield Setting(f"{steps} of {cost}", solve)

    sides = {"ours": [ladder(2)], "rival": [ladder(5), ladder(1)], "weak": [ladder(1, 0.95)]}
    validation, test = Course(np.ones(2), np.ones(2)), Course(np.array([1, 0.5]), np.ones(2))
    rows = list(race("case", sides, validation, test, 1.0, goals=(0.8, 0.98)))
    assert [(row[0], row[2]) for row in rows] == [
        ("case, to 80%: ours (1 of 2)", "1× the time"),
        ("case, to 80%: rival (1 of 1)", "0.5× the time"),
        ("case, to 80%: weak (1 of 1)", "0.5× the time"),
        ("case, to 98%: ours (2 of 2)", "1× the time"),
        ("case, to 98%: rival (2 of 1)", "0.5× the time"),
        ("case, to 98%: weak (5 of 1)", "misses the goal"),
    ]
    assert rows[3][1].startswith("4 s, 74.25") and rows[3][1].endswith("worst 49.5%")
