"""The `unfold` command: picks a verb, and turns bad input into one message and status 2."""

import atexit
import gc
import importlib
import io
import logging
import os
import sys
import threading
from collections.abc import Callable, Sequence

from omegaconf import DictConfig

from unfold import __version__
from unfold.cli import config, reports
from unfold.errors import InputError, require
from unfold.io.settings import compose, own_folder
from unfold.nn.kinds import OWN_LAYERS
from unfold.training.signals import Interrupted

VERBS = {
    "solve": "design beams, powers and phases for the channels in a file",
    "generate": "write channels from a scenario, with teacher solutions on request",
    "train": "train or fine-tune a network, logging to TensorBoard",
    "evaluate": "compare networks with the exact optimizer and the baselines; write a report",
    "figures": "reproduce the paper's figures, and plot the trade-offs",
    "trace": "ray-trace a Sionna RT scene into a channel file",
    "benchmark": "measure speed and memory on this machine",
    "ablate": "measure what each part of the network contributes",
    "families": "compare networks with search on random families, and list the weakest",
    "optima": "compare a method for formulations with known optima, on random statements",
}
_SWEEPABLE = ("train", "evaluate", "generate")
# PyTorch and Lightning make so many objects that garbage collection takes seconds, also on exit.
_OBJECTS_PER_COLLECTION = 100_000
atexit.register(gc.freeze)
_USAGE = """usage: unfold VERB [key=value ...]

Sum-rate designs for a full-duplex base station that senses a target while it
receives users through a reconfigurable intelligent surface.

{verbs}

`unfold VERB --help` lists a verb's settings, and `--cfg job` prints their values.
`--config-dir FOLDER` and `--config-name NAME` read YAML of your own.
`unfold --version` prints the release.
Exit status: 0 done; 2 bad input; 3 output written, but an instance is infeasible;
130 and 143 stopped by Ctrl-C and SIGTERM."""


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command line, and return its exit status."""
    words = list(sys.argv[1:] if arguments is None else arguments)
    if not words or words[0] in ("-h", "--help", "help"):
        print(_USAGE.format(verbs="\n".join(f"  {k:<10} {v}" for k, v in VERBS.items())))
        return 0
    if words[0] == "--version":
        print(__version__)
        return 0
    return _guarded(lambda: _dispatch(words[0], words[1:]))


def _guarded(job: Callable[[], int]) -> int:
    """Run a job with logging to stderr, and turn its errors into a message and an exit status."""
    log, handler = logging.getLogger("unfold"), logging.StreamHandler(sys.stderr)
    before = log.handlers, log.level, log.propagate
    hook, thresholds = threading.excepthook, gc.get_threshold()
    gc.set_threshold(_OBJECTS_PER_COLLECTION)
    # TensorBoard's thread prints a failed write, and then raises it again in ours.
    threading.excepthook = lambda x: None if issubclass(x.exc_type, OSError) else hook(x)
    log.handlers, log.propagate = [handler], False
    log.setLevel(logging.INFO)
    if isinstance(sys.stdout, io.TextIOWrapper):  # a console may lack a letter, as cp1252 lacks φ
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        return job()
    except InputError as error:
        message = str(error)
    except BrokenPipeError:  # the reader of our output has left, as `head` does
        return 141
    except OSError as error:
        message = f"{error.filename}: {error.strerror}" if error.filename else str(error)
    except MemoryError as error:
        message = f"out of memory; use fewer or smaller instances ({error})"
    except KeyboardInterrupt:
        print("unfold: interrupted", file=sys.stderr)
        return 130
    except Interrupted as stop:
        print(f"unfold: {stop}", file=sys.stderr)
        return stop.status
    finally:
        log.handlers, log.propagate = before[0], before[2]
        log.setLevel(before[1])
        threading.excepthook = hook
        gc.set_threshold(*thresholds)
    print(f"unfold: error: {message}", file=sys.stderr)
    return 2


def _dispatch(verb: str, words: list[str]) -> int:
    require(verb in VERBS, f"unknown verb {verb}; expected one of {', '.join(VERBS)}")
    if "-h" in words or "--help" in words:
        print(config.help_text(verb, VERBS[verb]))
        return 0
    flags, words = config.split_flags(words)
    require(verb in _SWEEPABLE or not flags.sweep, f"-m works with {', '.join(_SWEEPABLE)}")
    overrides = [config.as_override(verb, word, flags.sweep) for word in words]
    with own_folder(flags.folder):
        if flags.show:
            print(config.shown(verb, overrides, flags), end="")
        elif flags.sweep:
            config.multirun(verb, overrides, flags.name, lambda *job: _sweep_job(verb, *job))
        else:
            return _run(verb, compose(verb, overrides, flags.name), overrides)
    return 0


def _run(verb: str, settings: DictConfig, overrides: list[str]) -> int:
    layer = settings.get("layer") or settings.get("model", {}).get("layer")
    own = layer not in (None, *OWN_LAYERS) or "." in str(settings.get("formulation"))
    if own and os.getcwd() not in sys.path:
        sys.path.append(os.getcwd())  # where a user's own code lives
    if verb in ("solve", "generate", "train", "trace"):
        return importlib.import_module(f"unfold.cli.{verb}").run(settings, overrides)
    getattr(reports, verb)(settings)
    return 0


def _sweep_job(verb: str, settings: DictConfig, overrides: list[str]) -> None:
    status = _guarded(lambda: _run(verb, settings, overrides))
    if status not in (0, 3):
        raise SystemExit(status)
