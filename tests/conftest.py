"""PyTorch and Lightning load in the fixtures, so that xdist's first process goes without them."""

import copy
import gc
import importlib
import os
import signal
import sys
from pathlib import Path

import hydra
import pytest
from hydra._internal.config_loader_impl import ConfigLoaderImpl
from hydra.core.override_parser.overrides_parser import OverridesParser
from hypothesis import HealthCheck, settings

from unfold.cli import outputs
from unfold.cli.main import VERBS, main
from unfold.io import settings as settings_files
from unfold.runtime import hashes
from unfold.runtime.progress import progress
from unfold.training import cache

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=40,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")
gc.set_threshold(100_000)  # as the commands do
pytest.register_assert_rewrite("plain", "helpers")


def composing_once(compose):
    """Hydra takes 0.15 s to read and merge the files, so each choice of groups does that once."""
    known = {}

    def quick(name=None, overrides=(), with_hydra=False):
        parsed, folder = OverridesParser.create().parse_overrides(overrides), settings_files.FOLDER
        unusual = any(x.is_sweep_override() or x.is_hydra_override() for x in parsed)
        if unusual or with_hydra or name not in VERBS:
            return compose(name, overrides, with_hydra)
        groups = [x for x in parsed if (folder / x.key_or_group).is_dir()]
        choices = [x.input_line for x in groups]
        if (key := (folder, name, *choices)) not in known:
            known[key] = compose(name, choices)
        config = copy.deepcopy(known[key])
        ConfigLoaderImpl._apply_overrides_to_config([x for x in parsed if x not in groups], config)
        return config

    return quick


hydra.compose = composing_once(hydra.compose)


def pytest_collection_modifyitems(items):
    """The longest tests go first, or one core would wait for the other at the end."""
    items.sort(key=lambda item: item.path.name not in ("test_ranks.py", "test_docs.py"))


@pytest.fixture(autouse=True, scope="session")
def _frugal():
    import torch

    from unfold.evaluation import timing
    from unfold.training import gains

    torch.set_num_threads(1)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(timing, "DEFAULT_SECONDS", 1e-9)  # a report then times each method once
        patch.setattr(gains, "_DEPTHS", [2])  # of the untrained network that a run is set against
        yield


@pytest.fixture(autouse=True)
def _in_empty_folder(tmp_path, monkeypatch):
    """Run in an empty folder, and unload its modules afterwards: other tests reuse their names."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    loaded = set(sys.modules)
    yield
    for name in set(sys.modules) - loaded:
        origin = getattr(sys.modules[name], "__dict__", {}).get("__file__")
        if origin and Path(origin).is_relative_to(tmp_path):
            del sys.modules[name]


@pytest.fixture(autouse=True)
def _blank_figures(request, monkeypatch):
    """Rendering takes most of a small run's time, so only the tests marked `rendered` do it."""
    from matplotlib.figure import Figure

    from unfold.evaluation import plots
    from unfold.io import charts
    from unfold.nn import CurvatureLayer
    from unfold.training import monitor, schedules

    def unless_built_in(self, trainer, module, log_layers=monitor.Monitor._log_layers):
        if type(getattr(module.network, "layer", None)) is not CurvatureLayer:
            log_layers(self, trainer, module)

    if not request.node.get_closest_marker("rendered"):
        for module in (charts, monitor):
            monkeypatch.setattr(module, "draw", lambda *_: Figure((1, 1), dpi=8))
        for module in (plots, schedules):
            monkeypatch.setattr(module, "SHOWN_LAYERS", 4)
        monkeypatch.setattr(monitor.Monitor, "_log_layers", unless_built_in)


@pytest.fixture
def cli(capsys):
    """Run a command line, check its exit status, and return all that it printed."""

    def run(*words, status=0):
        capsys.readouterr()
        result = main([str(word) for word in words])
        out, err = capsys.readouterr()
        assert result == status, out + err
        return out + err

    return run


@pytest.fixture
def refused(cli):
    """Run a command line that must fail, and return its one message."""

    def run(*words):
        text = cli(*words, status=2)
        assert text.count("unfold: error: ") == 1 and "Traceback" not in text
        return text.partition("unfold: error: ")[2]

    return run


@pytest.fixture
def nothing_written():
    yield
    assert not any(Path().glob("out*")) and not Path("runs").exists()


@pytest.fixture
def as_new_process(monkeypatch):
    """Return a function after which edits count as made before this process started."""
    monkeypatch.syspath_prepend(os.getcwd())

    def forget():
        importlib.invalidate_caches()
        monkeypatch.setattr(hashes, "_first_seen", {})

    forget()
    return forget


@pytest.fixture
def default_handlers():
    """A test runner that was started in the background ignores SIGINT."""
    usual = {signal.SIGINT: signal.default_int_handler, signal.SIGTERM: signal.SIG_DFL}
    before = {number: signal.signal(number, handler) for number, handler in usual.items()}
    yield
    for number, handler in before.items():
        assert signal.signal(number, handler) == usual[number]


@pytest.fixture
def updates(monkeypatch):
    """The counts by which the progress bars advance."""
    counts = []

    def noting(*arguments):
        bar = progress(*arguments)
        update = bar.update
        bar.update = lambda count: (counts.extend([count] * bool(count)), update(count))
        return bar

    for module in (outputs, cache):
        monkeypatch.setattr(module, "progress", noting)
    return counts


@pytest.fixture
def saved_problem():
    from helpers import drawn  # after its asserts are registered for rewriting

    saved_problem = drawn(3, M=4, K=2)
    saved_problem.save("a.npz")
    return saved_problem
