import csv
import threading
from pathlib import Path

import pytest

import unfold
from unfold.runtime.threads import run_each

from helpers import drawn
from plain import assert_feasible


def test_a_comparison_checks_each_design_and_keeps_names_as_text():
    problem, name = drawn(3, M=6), "=<b>_50%&$x^$"

    def boastful(seen):
        return unfold.solver()(seen.replace(noise_power=seen.noise_power / 100))

    methods = {name: boastful, "net": unfold.nn.Network(3), "all": "search"}
    report = unfold.evaluate(methods | {"bare": unfold.solver("no_ris"), "also": "no_ris"}, problem)
    assert report.table[name]["sum_rate"] == 0 and report.table["all"]["share_of_search"] == 1
    assert report.table["bare"]["sum_rate"] == report.table["also"]["sum_rate"] > 0
    assert_feasible(problem, report.solutions["net"])
    assert name in str(report) and "did not converge" not in str(report)  # of fixed depth
    page = report.save("out", unfold.Style(dpi=30)).read_text()
    assert "=<b>" not in page and "=&lt;b&gt;_50%&amp;" in page
    assert r"=\textless{}b\textgreater{}\_50\%" in Path("out/results.tex").read_text()
    assert list(csv.reader(Path("out/results.csv").read_text().splitlines()))[1][0] == f"'{name}"
    for methods, cause in (
        ({"mine": lambda p: p}, "the result of mine is Problem"),
        ({"mine": lambda p: unfold.solver()(p[:1])}, "does not fit"),
        ({"mine": "serach"}, "expected one of unfolded"),
        ({}, "one method or more"),
    ):
        with pytest.raises(unfold.InputError, match=cause):
            unfold.evaluate(methods, problem)


def test_a_function_is_timed_on_one_thread():
    threads = []

    def spread(seen):
        threads.append(set(run_each(lambda _: threading.get_ident(), range(2), 2)))
        return unfold.solver()(seen)

    unfold.evaluate({"mine": spread}, drawn(2, M=4))
    assert threading.get_ident() not in threads[0] and threads[-1] == {threading.get_ident()}
