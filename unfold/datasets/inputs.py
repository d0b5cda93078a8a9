"""The settings that say how to read a user's file, and which limits to replace."""

from dataclasses import dataclass, field
from typing import Any

from unfold.errors import require
from unfold.files.problems import load_problem
from unfold.system.layout import CHANNELS, NAMES
from unfold.system.problem import Problem


@dataclass(kw_only=True)
class InputSettings:
    """The keys of conf/inputs.yaml."""

    input: str | None = None
    names: dict[str, str] = field(default_factory=dict)
    users_as_rows: bool = False
    instance_axis: str | None = None
    P_BS: Any = None
    P_BS_dBm: Any = None
    P_U: Any = None
    P_U_dBm: Any = None
    noise_power: Any = None
    noise_power_dBm: Any = None
    Gamma_r: Any = None
    Gamma_r_dB: Any = None
    rcs: Any = None
    weights: Any = None
    min_rate: Any = None
    phase_bits: Any = None
    csi_nmse: Any = None

    def limits(self) -> dict[str, Any]:
        """Return the problem variables that the user has set."""
        values = {name: getattr(self, name) for name in NAMES if name not in CHANNELS}
        return {name: value for name, value in values.items() if value is not None}

    def read(self) -> Problem:
        """Return the instances of `input`."""
        require(self.input, "input=FILE is missing: a .npz or .mat file of channels")
        return load_problem(
            str(self.input),
            names=self.names,
            users_as_rows=self.users_as_rows,
            instance_axis=self.instance_axis,
            **self.limits(),
        )
