"""The settings that say how to read a user's file, and which limits to replace."""

from dataclasses import dataclass, field, fields
from typing import Any

from unfold.errors import require
from unfold.files.problems import load_problem
from unfold.files.typed import typed_variables
from unfold.system.layout import CHANNELS, NAMES
from unfold.system.problem import Problem


@dataclass(kw_only=True)
class FileOptions:
    """How a file is laid out: the options of `load_problem`."""

    names: dict[str, str | None] = field(default_factory=dict)
    users_as_rows: bool = False
    instance_axis: str | None = None
    users: int | None = None
    complex_axis: str | None = None
    convention: str | None = None
    cells: str | None = None

    def file_options(self) -> dict[str, Any]:
        """Return the options that the user has set."""
        values = {option.name: getattr(self, option.name) for option in fields(FileOptions)}
        return {k: v for k, v in values.items() if v != getattr(FileOptions(), k)}


@dataclass(kw_only=True)
class InputSettings(FileOptions):
    """The keys of conf/inputs.yaml."""

    input: str | None = None
    P_BS: Any = None
    P_BS_dBm: Any = None
    P_U: Any = None
    P_U_dBm: Any = None
    noise_power: Any = None
    noise_power_dBm: Any = None
    Gamma_r: Any = None
    Gamma_r_dB: Any = None
    rcs: Any = None
    rcs_dB: Any = None
    weights: Any = None
    min_rate: Any = None
    phase_bits: Any = None
    csi_nmse: Any = None
    csi_nmse_dB: Any = None

    def limits(self) -> dict[str, Any]:
        """Return the problem variables that the user has set."""
        return typed_variables({x: getattr(self, x) for x in NAMES if x not in CHANNELS})

    def read(self) -> Problem:
        """Return the instances of `input`."""
        require(self.input, "input=FILE is missing: a .npz or .mat file of channels")
        return load_problem(str(self.input), **self.file_options(), **self.limits())
