"""`unfold train`."""

import logging
import shlex
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import yaml
from omegaconf import DictConfig, OmegaConf

from unfold.errors import InputError, require
from unfold.io.formats.containers import FORMAT_VERSION, check_version
from unfold.io.settings import new_folder
from unfold.nn.architecture import BUILT_IN_LAYER
from unfold.nn.kinds import OWN_LAYERS
from unfold.nn.migrations import Stored, migrate_settings
from unfold.nn.model import load_model
from unfold.runtime.atomic import write_text
from unfold.runtime.locks import locked
from unfold.training.settings import TrainSettings, train_settings
from unfold.training.signals import Interrupted

log = logging.getLogger(__name__)
_DEPTHS = ("model.layers", "model.most_layers")
_MAY_CHANGE_ON_RESUME = (
    "resume",
    "device",
    "trainer.",
    "cache.",
    "model.layer",
    "layer",
    "formulation",
)


def run(config: DictConfig, overrides: list[str]) -> int:
    """Train a new run, or resume one."""
    if config.resume is not None:
        config = _resumed(config, overrides)
    elif config.teacher.method == "exact" and _needs_no_teacher(config):
        _without_default_teacher(config, overrides)
    settings = train_settings(config)
    for key in (x.partition("=")[0].lstrip("+") for x in overrides if settings.depth):
        require(key not in _DEPTHS, f"depth sets {key} too; give one of them")
    folder = Path(settings.resume or settings.output or new_folder("train"))
    if settings.pilots.patterns is not None:
        return _train_for_pilots(settings, folder, _plain(config))
    require(
        settings.trainer.nodes == 1 or settings.resume or settings.output,
        "trainer.nodes above 1 needs output=FOLDER on a shared disk",
    )
    # Lightning is slow to import, so the settings are checked first.
    from unfold.training.checkpoints import saved_step
    from unfold.training.gains import summary
    from unfold.training.run import Run

    job = Run(settings)
    if settings.cache.shard is not None:
        settings.cache.fill(job.data.validation + job.data.taught, settings.teacher)
        return 0
    first = job.is_first_rank()
    values = {"format_version": FORMAT_VERSION, **_plain(config)}
    with _claimed(folder, first):
        step = saved_step(folder) or 0
        # Repeating a command resumes its unfinished run, which a requeued cluster job relies on.
        require(
            settings.resume
            or not (folder / "config.yaml").exists()
            or (step < settings.trainer.steps and _holds_settings(folder, values)),
            f"{folder} already holds a run; go on with resume={folder}, or choose another output",
        )
        if first:
            write_text(folder / "config.yaml", OmegaConf.to_yaml(values))
            log.info(
                "training into %s%s; watch with: tensorboard --logdir %s",
                *(folder, f" from step {step}" if step else "", folder.parent),
            )
            log.info("the network has %s", job.module.network.depth_in_words())
        try:
            job.fit(folder)
        except Interrupted as stop:
            layer, formulation = settings.model.layer, settings.formulation
            stop.args = (_how_to_resume(folder, saved_step(folder), layer, formulation),)
            raise
    if first:
        facts = load_model(folder).trained_with
        print(f"saved {folder / 'model.npz'} (step {facts['step']}, the best on validation)")
        if gains := summary(facts):
            print(gains)
    return 0


def _train_for_pilots(settings: TrainSettings, folder: Path, values: Stored) -> int:
    from unfold.training.pilots import Recipe, trained_for  # it loads PyTorch

    recipe, layer = Recipe.of(settings), settings.model.layer
    with _claimed(folder, True):
        require(not (folder / "model.npz").exists(), f"{folder} already holds a run")
        log.info("training into %s; watch with: tensorboard --logdir %s", folder, folder.parent)
        estimator = None if layer == BUILT_IN_LAYER else layer
        facts = trained_for(settings, settings.pilots, recipe, estimator, folder).trained_with
        write_text(
            folder / "config.yaml", OmegaConf.to_yaml({"format_version": FORMAT_VERSION, **values})
        )
    print(f"saved {folder / 'model.npz'} (step {facts['step']}, the best on validation)")
    print(f"its true rate on validation is {facts['validation']['val/sum_rate']:.2f} bit/s/Hz")
    return 0


def _needs_no_teacher(config: DictConfig) -> bool:
    """Return whether the run has a formulation, or channels that the network may not see."""
    is_estimated = config.csi_nmse or config.scenario.csi_nmse or config.csi_nmse_dB is not None
    return config.formulation is not None or bool(is_estimated)


def _without_default_teacher(config: DictConfig, overrides: list[str]) -> None:
    """Let a run train on its objective alone, unless the user asks for a teacher."""
    asking = ("teacher", "loss=both", "loss=teacher", "loss.imit")
    if not any(x.lstrip("+").startswith(asking) for x in overrides):
        config.teacher.method, config.loss.imitation_share = "none", 0.0


@contextmanager
def _claimed(folder: Path, first: bool) -> Iterator[None]:
    """Keep other runs out of the folder. Of several processes, only the `first` locks it."""
    if not first:
        yield
        return
    folder.mkdir(parents=True, exist_ok=True)
    with locked(folder / ".lock", seconds=0) as free:
        require(free, f"another process is training in {folder}")
        yield


def _plain(config: DictConfig) -> Stored:
    return yaml.safe_load(OmegaConf.to_yaml(config, resolve=True))


def _holds_settings(folder: Path, values: Stored) -> bool:
    """Return whether the folder's run has these settings, however the folder was named."""
    names = dict.fromkeys(("output", "resume"))
    try:
        return yaml.safe_load((folder / "config.yaml").read_bytes()) | names == values | names
    except (yaml.YAMLError, TypeError):
        return False


def _how_to_resume(
    folder: Path, step: int | None, layer: str, formulation: str | None = None
) -> str:
    saved = "before the first step" if step is None else f"with step {step} saved"
    words = [f"resume={folder}"]
    if layer not in OWN_LAYERS:
        words.append(f"layer={layer}")
    if "." in (formulation or ""):
        words.append(f"formulation={formulation}")
    # cmd.exe passes single quotes on to the program.
    line = " ".join(f'"{x}"' for x in words) if sys.platform == "win32" else shlex.join(words)
    return f"interrupted {saved}; go on with: unfold train {line}"


def _resumed(config: DictConfig, overrides: list[str]) -> DictConfig:
    """Return the run's stored configuration, with the few overrides that may change."""
    path = Path(config.resume, "config.yaml")
    require(path.is_file(), f"resume={config.resume}: expected a run's folder, with config.yaml")
    try:
        values = yaml.safe_load(path.read_bytes())
        check_version(path, version := values.pop("format_version", None))
        migrate_settings(version, values)
        # Settings newer than the run keep their defaults. Options have no fixed keys.
        stored = DictConfig(OmegaConf.merge(_plain(config) | {"teacher": {}}, values))
        layer = stored.layer or stored.model.layer
    except InputError:
        raise
    except Exception as error:
        raise InputError(f"{path} is damaged ({' '.join(str(error).split())})") from None
    require(
        layer in (config.layer, config.model.layer, *OWN_LAYERS),
        f"{config.resume} uses the layer {layer}; to import and run it, add layer={layer}",
    )
    named = stored.formulation
    is_own = "." in str(named)  # a user's class is imported only if the command names it
    advice = "to import and run it, name it again" if is_own else "it cannot change on resume"
    require(
        config.formulation == named or (config.formulation is None and not is_own),
        f"{config.resume} has formulation={named}; {advice}",
    )
    for override in overrides:
        key = override.partition("=")[0].lstrip("+")
        require(
            key.startswith(_MAY_CHANGE_ON_RESUME) and key != "model.layers",
            f"{key} cannot change on resume; to go on under other settings, use init=",
        )
        if key != "layer":  # it names the same class, and must not fix the depth anew
            OmegaConf.update(stored, key, OmegaConf.select(config, key))
    return stored
