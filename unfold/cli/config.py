"""From a command line to checked settings, through Hydra."""

import difflib
import re
import sys
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeVar, cast

import hydra
import yaml
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException, OverrideParseException
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from unfold.channels.scenario import Scenario
from unfold.cli.values import with_numbers
from unfold.errors import InputError, require
from unfold.files.typed import plain_signs

Settings = TypeVar("Settings")
_PACKAGE = Path(__file__).parents[1]
FOLDER = _PACKAGE / "conf" if (_PACKAGE / "conf").is_dir() else _PACKAGE.parent / "conf"
_PATHS = ("input", "output", "model_file", "init", "resume", "cache.folder", "scene", "style.sheet")
_OPEN_TABLES = ("names.", "sweep.", "options.", "teacher.options.")
_YAML_TRAPS = {
    r"^[^:]*:?\xa0": "has a no-break space; type a plain space",
    r"^```": "is a Markdown fence; delete it",
    r"[:\[,]\s*-?0\d+\s*($|[,\]])": "has a number with a leading 0, which is octal; drop the 0",
}


def as_override(verb: str, word: str, sweep: bool) -> str:
    """Return a word in Hydra's grammar, so that paths need no quotes and tables no plus sign."""
    if word.startswith("~"):
        return word
    key, equals, value = word.partition("=")
    require(equals and key, f"{word} is not a setting; expected key=value, with no spaces")
    if key == "model" and verb != "train":
        key = "model_file"  # Hydra would take `model` for the group of architectures
    if key.startswith(_OPEN_TABLES):
        key = f"++{key}"
    if key in _PATHS and value != "null" and not value.startswith(("'", '"')):
        if key == "model_file" and value.startswith("[") and value.endswith("]"):
            paths = (path.strip(" '\"") for path in value[1:-1].split(",") if path)
            value = f"[{','.join(map(_quoted, paths))}]"
        else:
            value = ",".join(map(_quoted, value.split(",") if sweep else [value]))
    elif not value.startswith(("'", '"')):
        value = plain_signs(value)
        require(
            value.count("[") == value.count("]"),
            f"{word} has an open bracket; a list looks like {key}=[1,2], with no spaces",
        )
        require(
            sweep or not re.fullmatch(r"[^\[{(\\]*,.*", value),
            f"{word} has a comma; a decimal looks like {key}=0.5, a list like {key}=[1,2], "
            "and a sweep needs -m",
        )
    return f"{key}={value}"


def _quoted(path: str) -> str:
    path = str(Path(path).expanduser()) if path.startswith("~/") else path
    return "'" + re.sub(r"(\\*)('|$)", lambda m: m[1] * 2 + "\\'" * len(m[2]), path) + "'"


@contextmanager
def _one_message(verb: str) -> Iterator[None]:
    try:
        yield
    except UnicodeDecodeError as error:
        files = [str(path) for path in FOLDER.rglob("*.yaml") if error.object in path.read_bytes()]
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


def compose(verb: str, overrides: list[str]) -> DictConfig:
    """Return a verb's configuration."""
    for override in overrides:
        group, _, name = override.lstrip("+").partition("=")
        for path in FOLDER.glob("*/*.yaml"):
            if path.parent.name == group and name in (path.stem, path.name):
                _check_text(path)
    with _one_message(verb), hydra.initialize_config_dir(str(FOLDER), version_base="1.3"):
        return hydra.compose(verb, overrides)


def multirun(verb: str, overrides: list[str], job: Callable[[DictConfig, list[str]], None]) -> None:
    """Run `job` for each combination of the swept values, through Hydra's launcher."""

    def task(settings: DictConfig) -> None:
        runtime = HydraConfig.get()
        if settings.output is None and verb != "generate":
            settings.output = runtime.runtime.output_dir
        job(settings, list(runtime.overrides.task))

    plain = [re.sub(r"^([^=]*=)([^,\[({'\"]*),.*", r"\1\2", word) for word in overrides]
    compose(verb, [word for word in plain if "(" not in word])  # misspelt keys fail here, once
    folder = f"hydra.sweep.dir={_quoted(str(new_folder(f'{verb}-sweep')))}"
    before, sys.argv = sys.argv, [f"unfold-{verb}", "--multirun", folder, *overrides]
    try:
        hydra.main(str(FOLDER), verb, version_base="1.3")(task)()
    finally:
        sys.argv = before


def checked(schema: type[Settings], settings: DictConfig) -> Settings:
    """Return the configuration as a dataclass, with its types and ranges checked."""
    with _one_message(""):
        values = with_numbers(schema, OmegaConf.to_container(settings, resolve=True))
        merged = OmegaConf.merge(OmegaConf.structured(schema), values)
        return cast(Settings, OmegaConf.to_object(merged))


def named_scenarios(names: list[str]) -> dict[str, Scenario]:
    """Return the scenarios of conf/scenario with these names."""
    return {x: checked(Scenario, compose("generate", [f"scenario={x}"]).scenario) for x in names}


def new_folder(kind: str) -> Path:
    """Return a name under runs/ that no other run has."""
    return Path("runs", f"{kind}-{time.strftime('%Y%m%d-%H%M%S')}-{uuid.uuid4().hex[:4]}")


def help_text(verb: str, summary: str) -> str:
    """Return a verb's help: its commented configuration files are the one list of settings."""
    head, _, rest = (FOLDER / f"{verb}.yaml").read_text("utf-8").partition("defaults:\n")
    defaults, _, body = rest.partition("\n\n")
    parts = [
        f"usage: unfold {verb} [key=value ...]\n\n{summary[0].upper()}{summary[1:]}.",
        re.sub(r"(?m)^# ?", "", head).rstrip(),
        f"Settings and their defaults:\n\n{body.rstrip().replace('model_file:', 'model:')}",
    ]
    for name, choice in re.findall(r"- (\w+)(?:: (\w+))?", defaults):
        if choice:
            options = ", ".join(sorted(path.stem for path in (FOLDER / name).glob("*.yaml")))
            parts.append(f"{name}={choice}  # one of {options}")
            if choice != "null":
                text = (FOLDER / name / f"{choice}.yaml").read_text("utf-8").rstrip()
                parts[-1] += "\n" + re.sub(r"(?m)^(?=\w)", f"{name}.", text)
        elif name != "_self_":
            parts.append((FOLDER / f"{name}.yaml").read_text("utf-8").rstrip())
    return "\n\n".join(parts)
