"""Composing and checking a verb's settings, through Hydra."""

import difflib
import re
import time
import uuid
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import Any, TypeVar, cast

import hydra
import yaml
from hydra.core.config_store import ConfigStore
from hydra.core.global_hydra import GlobalHydra
from hydra.errors import HydraException, OverrideParseException
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from unfold.errors import InputError, require
from unfold.io.typed import with_numbers

Settings = TypeVar("Settings")
_PACKAGE = Path(__file__).parents[1]
FOLDER = _PACKAGE / "conf" if (_PACKAGE / "conf").is_dir() else _PACKAGE.parent / "conf"
_OWN_PRIMARY = "own_configuration"  # lists the verb's file and then the user's
_own_folder: ContextVar[Path | None] = ContextVar("own_folder", default=None)
_YAML_TRAPS = {
    r"^[^:]*:?\xa0": "has a no-break space; type a plain space",
    r"^```": "is a Markdown fence; delete it",
    r"[:\[,]\s*-?0\d+\s*($|[,\]])": "has a number with a leading 0, which is octal; drop the 0",
}


def quoted(path: str) -> str:
    """Return a path in the grammar of Hydra's overrides."""
    path = str(Path(path).expanduser()) if path.startswith("~/") else path
    return "'" + re.sub(r"(\\*)('|$)", lambda m: m[1] * 2 + "\\'" * len(m[2]), path) + "'"


@contextmanager
def own_folder(path: str | None) -> Iterator[None]:
    """Inside the block, configurations come from the user's folder first, and then from ours."""
    require(path is None or Path(path).is_dir(), f"--config-dir {path}: no such folder")
    token = _own_folder.set(None if path is None else Path(path).resolve())
    try:
        yield
    finally:
        _own_folder.reset(token)


def _folders() -> list[Path]:
    return [folder for folder in (_own_folder.get(), FOLDER) if folder]


@contextmanager
def _as_input_error(verb: str) -> Iterator[None]:
    """Turn what Hydra, OmegaConf and YAML raise inside the block into one InputError."""
    try:
        yield
    except UnicodeDecodeError as error:
        paths = (path for folder in _folders() for path in folder.rglob("*.yaml"))
        files = [str(path) for path in paths if error.object in path.read_bytes()]
        raise InputError(f"{' or '.join(files)} is not in UTF-8; save it as UTF-8") from None
    except yaml.reader.ReaderError as error:
        raise InputError(
            f"{error.name} holds a character that YAML forbids, as UTF-16 would; save it as UTF-8"
        ) from None
    except yaml.YAMLError as error:
        raise InputError(
            f"not valid YAML: {' '.join(str(error).split())}; expected `key: value` lines, "
            "each key once, with spaces and no tabs"
        ) from None
    except OverrideParseException as error:
        raise InputError(
            f"{error.override} cannot be read; a number looks like key=1e-3, and a list like "
            "key=[1,2]"
        ) from None
    except HydraException as error:
        raise InputError(_explain(verb, str(error) or str(error.__cause__))) from None
    except OmegaConfBaseException as error:
        raise InputError(f"{error.full_key}: {str(error).splitlines()[0]}") from None


def _explain(verb: str, text: str) -> str:
    """Return Hydra's error text in one line, with the likely setting or the valid options."""
    if unknown := re.match(r"Could not override '([^']*)'", text):
        key = "model" if unknown[1] == "model_file" else unknown[1]
        keys = list(_keys(OmegaConf.to_container(compose(verb, []))))
        close = [k for k in keys if k.rpartition(".")[2].lower() == key.lower()]
        close = close or difflib.get_close_matches(key, keys, 1)
        hint = f"did you mean {close[0]}?" if close else f"see `unfold {verb} --help`"
        return f"{verb} has no setting {key}; {hint}"
    if missing := re.search(r"Could not find '([\w/]+)/([^']*)'", text):
        listed = re.search(r"Available options in '[^']*':\n((?:\t.*\n)*)", text)
        options = ", ".join(listed[1].split()) if listed else "an installed one"
        return f"{missing[1]} is {missing[2]}; expected one of {options}"
    return " ".join(text.split("See https:")[0].split("\n\n")[0].split())


def _keys(tree: Any, prefix: str = "") -> Iterator[str]:
    for key, value in tree.items():
        yield f"{prefix}{key}".replace("model_file", "model")
        if isinstance(value, dict):
            yield from _keys(value, f"{prefix}{key}.")


def _check_text(path: Path) -> None:
    """Refuse what YAML would misread, or refuse without saying why."""
    text = path.read_text("utf-8-sig", errors="replace")
    require(text.strip(), f"{path} is empty; expected `key: value` lines")
    for number, line in enumerate(text.splitlines(), 1):
        for pattern, fault in _YAML_TRAPS.items():
            require(
                not re.search(pattern, line.partition("#")[0]), f"{path}, line {number} {fault}"
            )


def located(verb: str, name: str | None) -> tuple[str, str, list[str]]:
    """Return the folder, the primary configuration and the overrides with which Hydra starts.

    The user's file `name` is applied on top of the verb's, even if its defaults do not list that.
    """
    own, defaults = _own_folder.get(), [verb]
    if own is None:
        return str(FOLDER), verb, []
    if name is not None:
        path = own / f"{name.removesuffix('.yaml')}.yaml"
        require(path.is_file(), f"--config-name {name}: no file {path}")
        _check_text(path)
        with _as_input_error(verb):
            content = OmegaConf.load(path)
        require(isinstance(content, DictConfig), f"{path} is a list; expected `key: value` lines")
        listed = {verb, f"/{verb}"} & set(map(str, cast(DictConfig, content).get("defaults", ())))
        defaults = list(dict.fromkeys([verb] * (not listed) + [name.removesuffix(".yaml")]))
    ConfigStore.instance().store(_OWN_PRIMARY, {"defaults": [*defaults, "_self_"]})
    return str(own), _OWN_PRIMARY, [f"hydra.searchpath=[{quoted(f'file://{FOLDER}')}]"]


def compose(
    verb: str, overrides: list[str], name: str | None = None, with_hydra: bool = False
) -> DictConfig:
    """Return a verb's configuration. It also works inside the caller's own Hydra application."""
    for override in overrides:
        group, _, option = override.lstrip("+").partition("=")
        for path in (path for folder in _folders() for path in folder.glob("*/*.yaml")):
            if path.parent.name == group and option in (path.stem, path.name):
                _check_text(path)
    folder, primary, search = located(verb, name)
    outer, GlobalHydra.instance().hydra = GlobalHydra.instance().hydra, None
    try:
        with _as_input_error(verb), hydra.initialize_config_dir(folder, version_base="1.3"):
            return hydra.compose(primary, [*search, *overrides], with_hydra)
    finally:
        GlobalHydra.instance().hydra = outer


def changed(verb: str, choices: list[str], changes: Mapping[str, object]) -> DictConfig:
    """Return a verb's configuration with the overrides `choices` and the keywords `changes`.

    For a group, text picks an option, as `teacher="search"` does, and a dict changes its keys.
    """
    groups = {k: v for k, v in changes.items() if isinstance(v, str) and (FOLDER / k).is_dir()}
    settings = compose(verb, [*choices, *(f"{group}={x}" for group, x in groups.items())])

    def update(key: str, value: object) -> None:
        if isinstance(value, dict) and not key.endswith("options"):
            for inner, entry in value.items():
                update(f"{key}.{inner}", entry)
            return
        require(key in _keys(OmegaConf.to_container(settings)), f"{verb} has no setting {key}")
        plain = value.tolist() if hasattr(value, "tolist") else value
        OmegaConf.update(settings, key, plain, force_add=True)

    with _as_input_error(verb):
        for key in changes.keys() - groups.keys():
            update(key, changes[key])
    return settings


def checked(schema: type[Settings], settings: DictConfig) -> Settings:
    """Return the configuration as a dataclass, with its types and ranges checked."""
    with _as_input_error(""):
        values = with_numbers(schema, OmegaConf.to_container(settings, resolve=True))
        merged = OmegaConf.merge(OmegaConf.structured(schema), values)
        return cast(Settings, OmegaConf.to_object(merged))


def new_folder(kind: str) -> Path:
    """Return a name under runs/ that no other run has."""
    return Path("runs", f"{kind}-{time.strftime('%Y%m%d-%H%M%S')}-{uuid.uuid4().hex[:4]}")
