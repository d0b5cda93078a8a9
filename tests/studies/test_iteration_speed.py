from unfold.studies import iteration_speed


def test_both_loops_run(monkeypatch):
    monkeypatch.setattr(iteration_speed, "_BATCH", 3)
    monkeypatch.setattr(iteration_speed, "_STEPS", 1)
    monkeypatch.setattr(iteration_speed, "_SIZES", [(1, 4)])
    ((name, time, ratio),) = iteration_speed.iteration_rows(1e-9)
    assert "1 layers, M = 4" in name and "per step" in time and "a plain loop" in ratio
