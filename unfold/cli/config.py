"""Translating the command line into Hydra's flags and overrides; running sweeps; `--help`."""

import argparse
import logging
import re
import sys
from collections.abc import Callable

import hydra
from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig, OmegaConf

from unfold.errors import InputError, require
from unfold.io.reading.names import INDEX
from unfold.io.settings import FOLDER, compose, located, new_folder, quoted
from unfold.io.typed import plain_signs

_PATHS = ("input", "output", "model_file", "init", "resume", "cache.folder", "scene", "style.sheet")
# These tables take any key, which Hydra allows only after "++".
_OPEN_TABLES = ("axes.", "data.", "names.", "sweep.", "options.", "teacher.options.")
_SWEPT = re.compile(r"^([^=]*=(?:'(?:[^'\\]|\\.)*'|[^,\[({'\"]*)),.*")  # up to the first value


def split_flags(words: list[str]) -> tuple[argparse.Namespace, list[str]]:
    """Return Hydra's flags and the other words. --config-name alone looks in the working folder."""
    parser = argparse.ArgumentParser("unfold VERB", allow_abbrev=False, exit_on_error=False)
    parser.add_argument("--multirun", "-m", dest="sweep", action="store_true")
    parser.add_argument("--cfg", "-c", dest="show", choices=("job", "hydra", "all"))
    parser.add_argument("--resolve", action="store_true")
    parser.add_argument("--package", "-p")
    parser.add_argument("--config-dir", "-cd", "--config-path", "-cp", dest="folder")
    parser.add_argument("--config-name", "-cn", dest="name")
    try:
        flags, others = parser.parse_known_args(words)
    except argparse.ArgumentError as error:
        raise InputError(str(error)) from None
    for word in (x for x in others if x.startswith("-")):
        usage = " ".join(parser.format_usage().split())
        raise InputError(f"unknown flag {word}; {usage} [key=value ...]")
    require(
        flags.show or not (flags.resolve or flags.package), "--resolve and --package need --cfg"
    )
    if flags.name and not flags.folder:
        flags.folder = "."
    return flags, others


def shown(verb: str, overrides: list[str], flags: argparse.Namespace) -> str:
    """Return the YAML that `--cfg` asks for."""
    settings = compose(verb, overrides, flags.name, flags.show != "job")
    if flags.show == "hydra":
        settings = OmegaConf.masked_copy(settings, "hydra")
    part = OmegaConf.select(settings, flags.package or "")
    require(OmegaConf.is_config(part), f"--package {flags.package}: no such group of settings")
    return OmegaConf.to_yaml(part, resolve=flags.resolve and flags.show == "job")


def as_override(verb: str, word: str, sweep: bool) -> str:
    """Return a word in Hydra's grammar, so that paths need no quotes and tables no plus sign."""
    if word.startswith("~"):
        return word
    key, equals, value = word.partition("=")
    require(equals and key, f"{word} is not a setting; expected key=value, with no spaces")
    if key == "model" and verb != "train":
        key = "model_file"  # Hydra would take `model` for the group of architectures
    if f"{key}.".startswith(_OPEN_TABLES):
        key = f"++{key}"
    if key in _PATHS and value != "null" and not value.startswith(("'", '"')):
        if key == "model_file" and value.startswith("[") and value.endswith("]"):
            paths = (path.strip(" '\"") for path in value[1:-1].split(",") if path)
            value = f"[{','.join(map(quoted, paths))}]"
        else:
            value = ",".join(map(quoted, value.split(",") if sweep else [value]))
    elif key.startswith("++names.") and INDEX.search(value) and value[0] not in "'\"":
        value = ",".join(map(quoted, re.split(r",(?! *\d)", value) if sweep else [value]))
    elif key.startswith("++axes.") and not value.startswith(("'", '"')):
        value = quoted(value)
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


def multirun(
    verb: str, overrides: list[str], name: str | None, job: Callable[[DictConfig, list[str]], None]
) -> None:
    """Run `job` for each combination of the swept values, through Hydra's launcher."""

    def task(settings: DictConfig) -> None:
        # Hydra's default level would print the libraries' notes, hundreds for each PDF.
        if logging.root.level == logging.INFO:
            logging.root.setLevel(logging.WARNING)
        runtime = HydraConfig.get()
        if settings.output is None and verb != "generate":
            settings.output = runtime.runtime.output_dir
        job(settings, list(runtime.overrides.task))

    # Compose with the first value of each sweep, so that a misspelt key fails before any job.
    first = [_SWEPT.sub(r"\1", word) for word in overrides]
    compose(verb, [word for word in first if "(" not in word], name)
    folder = f"hydra.sweep.dir={quoted(str(new_folder(f'{verb}-sweep')))}"
    path, primary, search = located(verb, name)
    before, sys.argv = sys.argv, [f"unfold-{verb}", "--multirun", folder, *search, *overrides]
    handlers, level = list(logging.root.handlers), logging.root.level
    try:
        hydra.main(path, primary, version_base="1.3")(task)()
    finally:
        sys.argv, logging.root.handlers = before, handlers
        logging.root.setLevel(level)


def help_text(verb: str, summary: str) -> str:
    """Return a verb's help: its configuration files, with their comments."""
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
