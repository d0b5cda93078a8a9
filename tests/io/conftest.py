import pytest

import unfold

from helpers import assert_same_problem, drawn


@pytest.fixture
def problem():
    return drawn(5, M=6, K=3, Nt=2)


@pytest.fixture
def said(caplog):
    """Return the error or the warnings that reading a file brings."""

    def read(path, **options):
        caplog.clear()
        try:
            unfold.load_problem(path, **options)
        except unfold.InputError as error:
            return f"refused: {error}"
        return " ".join(r.getMessage() for r in caplog.records if r.levelname == "WARNING")

    return read


@pytest.fixture
def needs_options(said):
    """Check that a bare file brings `words`, and reads right and quietly with the options."""

    def check(path, words, expected, **options):
        assert words in said(path)
        assert said(path, **options) == ""
        assert_same_problem(unfold.load_problem(path, **options), expected)

    return check


@pytest.fixture
def no_warning(caplog):
    yield
    assert not [r.getMessage() for r in caplog.get_records("call") if r.levelname == "WARNING"]
