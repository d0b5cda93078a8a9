"""The sensing side of designs: how often they detect a target, and where they point."""

import itertools
from collections.abc import Sequence

import numpy as np

from unfold.data.drawing import Fading
from unfold.data.scenario import Scenario
from unfold.errors import require
from unfold.evaluation.named_methods import NamedMethod
from unfold.evaluation.statistics import mean
from unfold.io.charts import Chart, Curve
from unfold.io.values import to_decibels
from unfold.system.check import TOLERANCE
from unfold.system.problem import Problem, target_floors
from unfold.system.solution import BaseSolution

DETECTION = "Detection probability"
SYMBOLS = "probing symbols of constant modulus"
_SHOWN_DB = 70  # the range of a beampattern's axis; deeper nulls are drawn at its lower end
_LINES = ("-", ":", "--", "-.")  # tell the methods apart, since markers show targets and users
Shown = Sequence[tuple[NamedMethod, BaseSolution]]


def check_false_alarm(false_alarm: float) -> None:
    """Refuse a false-alarm rate that is no probability."""
    require(
        isinstance(false_alarm, float) and 0 < false_alarm < 1,
        f"false_alarm is {false_alarm}; expected a probability such as 0.001",
    )


def in_outage(truth: Problem, scored: BaseSolution) -> np.ndarray:
    """Return which designs miss any target's floor, shape (n)."""
    return (scored.designs.echo_sinrs < target_floors(truth) * (1 - TOLERANCE)).any(1)


def detection(problem: Problem, solution: BaseSolution, false_alarm: float) -> np.ndarray:
    """Return P_fa^(1 / (1 + SINR)) for the weakest target of each instance that has one.

    That is how often a threshold on one sample's |u^H y|² finds an echo, if the echo (Swerling I)
    and all else at the filter are Gaussian. That takes probing symbols of constant modulus: with
    Gaussian ones the echo is not Gaussian. An infeasible design detects nothing.
    """
    targets = target_floors(problem) > 0
    weakest = np.where(targets, solution.designs.echo_sinrs, np.inf).min(1)
    return (false_alarm ** (1 / (1 + weakest)) * solution.feasible)[targets.any(1)]


def detection_chart(shown: Shown, problem: Problem, false_alarm: float) -> Chart:
    """Return the mean detection probability against the false-alarm rate."""
    rates = np.geomspace(min(false_alarm, 1e-6), 1, 25)
    curves = [
        method.curve(rates.tolist(), (mean(detection(problem, solution, p)) for p in rates))
        for method, solution in shown
    ]
    curves.append(Curve("chosen rate", [false_alarm] * 2, [0, 1], style="guide"))
    caption = (
        f"Detection of the weakest target from one sample, with {SYMBOLS}. An infeasible design "
        "detects nothing."
    )
    return Chart("detection", caption, "False-alarm rate", DETECTION, curves, {"xscale": "log"})


def _landmarks(problem: Problem, scenario: Scenario, seed: int) -> dict[str, np.ndarray]:
    """Return the first test draw's targets, clutter, users and RIS, as offsets from the BS."""
    first = Fading(scenario, [0], seed, "test")
    targets = target_floors(problem)[0] > 0
    places = {
        "targets": first.reflectors[0, targets],
        "clutter": first.reflectors[0, ~targets],
        "users": first.users[0],
        "RIS": np.array([scenario.ris_position])[: scenario.M],
    }
    return {name: x - scenario.bs_position for name, x in places.items() if len(x)}


def _cut(scenario: Scenario, through: np.ndarray, degrees: np.ndarray) -> np.ndarray:
    """Return unit vectors (angles, 3) at these angles from the array's axis, toward `through`."""
    axis, across = np.linalg.qr(np.column_stack([scenario.array_axis, through])).Q.T
    axis = axis * np.sign(axis @ scenario.array_axis)
    across = across * np.copysign(1, across @ through)
    angles = np.radians(degrees)
    return np.outer(np.cos(angles), axis) + np.outer(np.sin(angles), across)


def beampatterns(shown: Shown, problem: Problem, scenario: Scenario, seed: int) -> list[Chart]:
    """Return ‖a^H W‖² and |u_0^H a|² of the first test draw, for the BS's steering vectors a.

    Markers show the first method's gain toward the targets, clutter, users and RIS. For a planar
    array the curves are a cut through the first target, so other markers may lie off the curve.
    """
    degrees, marks = np.linspace(0, 180, 721), _landmarks(problem, scenario, seed)
    cut, charts = _cut(scenario, next(iter(marks.values()))[0], degrees), []

    def levels(beams: np.ndarray, offsets: np.ndarray) -> np.ndarray:
        gains = np.abs(scenario.bs_response(len(beams), offsets).conj() @ beams) ** 2
        return to_decibels(gains.sum(1).clip(1e-30))

    for name, ylabel, pick in (
        ("transmit", "Probing power × array gain (dBm)", lambda s: s.W[0] * np.sqrt(1e3)),
        ("receive", "Gain of target 0's filter (dB)", lambda s: s.u_0[0][:, None]),
    ):
        curves = [
            Curve(m.label, degrees, levels(pick(x), cut), style=m.style, line=line, marked=False)
            for (m, x), line in zip(shown, itertools.cycle(_LINES))
        ]
        top = max(max(c.y) for c in curves) + 3
        for style, (label, offsets) in enumerate(marks.items(), 1):
            angles = np.degrees(np.arccos(scenario.cosine(offsets).clip(-1, 1)))
            gains = levels(pick(shown[0][1]), offsets).clip(top - _SHOWN_DB + 1)
            curves.append(Curve(label, angles, gains, style=style, line="none"))
        axes = {"ylim": (top - _SHOWN_DB, top), "xticks": list(range(0, 181, 30))}
        caption = f"The {name} beampattern of the first draw. Marks are for {shown[0][0].label}."
        xlabel = "Angle from the array's axis (degrees)"
        charts.append(Chart(f"{name}_beampattern", caption, xlabel, ylabel, curves, axes))
    return charts
