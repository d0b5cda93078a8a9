import io
import sys

from unfold.runtime import progress


def test_progress_in_a_log_file_is_lines(monkeypatch):
    monkeypatch.setattr(sys, "stderr", log := io.StringIO())
    monkeypatch.setattr(progress, "_LINE_INTERVAL", 0.0)
    with progress.progress("work", 2) as bar:
        bar.update()
    assert "\r" not in log.getvalue() and "work: 1 of 2 in 00:00" in log.getvalue().splitlines()[1]
