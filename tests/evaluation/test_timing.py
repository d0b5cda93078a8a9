from types import SimpleNamespace

from unfold.evaluation import timing


def test_rivals_are_timed_in_turns(monkeypatch):
    clock, order = [0.0], []

    def job(name, seconds):
        return [lambda: (order.append(name), clock.append(clock[-1] + seconds))]

    monkeypatch.setattr(timing, "time", SimpleNamespace(perf_counter=lambda: clock[-1]))
    times = timing.in_turns([job("a", 1), job("b", 1), job("c", 20)], 9)
    assert "".join(order) == "abc" + "ab" * 8 and [x.sum() for x in times] == [9, 9, 20]
