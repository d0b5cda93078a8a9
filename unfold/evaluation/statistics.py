"""Estimates with 95% intervals."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import stats

from unfold.charts import Curve


class Estimate(NamedTuple):
    """A value and its 95% interval. One sample gives no interval: both ends are None."""

    value: float
    low: float | None
    high: float | None

    def text(self, digits: int = 2, scale: float = 1.0) -> str:
        """Return "value ± half the interval"."""
        value = f"{scale * self.value:.{digits}f}"
        if self.low is None or self.high is None:
            return value
        return f"{value} ± {scale * (self.high - self.low) / 2:.{digits}f}"


def _around(value: float, deviations: np.ndarray) -> Estimate:
    n = len(deviations)
    if n < 2:
        return Estimate(float(value), None, None)
    half = stats.t.ppf(0.975, n - 1) * deviations.std(ddof=1) / np.sqrt(n)
    return Estimate(float(value), float(value - half), float(value + half))


def mean(samples: Any) -> Estimate:
    """Return the mean, with Student's t interval."""
    samples = np.asarray(samples, float)
    return _around(samples.mean(), samples)


def share(ours: np.ndarray, theirs: np.ndarray) -> Estimate | None:
    """Return mean(ours) / mean(theirs) on paired samples, by the delta method; None for x / 0."""
    if not theirs.mean() > 0:
        return None
    return _around(ours.mean() / theirs.mean(), share_terms(ours, theirs))


def share_terms(ours: np.ndarray, theirs: np.ndarray) -> np.ndarray:
    """Return the delta method's terms along the last axis: their mean is the ratio of the means."""
    scale = theirs.mean(-1, keepdims=True) + 1e-300
    ratio = ours.mean(-1, keepdims=True) / scale
    return ratio + (ours - ratio * theirs) / scale


def crossed_mean(samples: np.ndarray) -> Estimate:
    """Return the mean of (seeds, draws), whose interval adds those over each axis in squares."""
    parts = (mean(samples.mean(axis)) for axis in (0, 1))
    halves = [x.high - x.value for x in parts if x.high is not None]
    value, half = float(samples.mean()), float(np.linalg.norm(halves))
    return Estimate(value, value - half, value + half) if halves else Estimate(value, None, None)


def proportion(flags: np.ndarray) -> Estimate:
    """Return the share of true flags, with the Clopper-Pearson interval."""
    low, high = stats.binomtest(int(flags.sum()), len(flags)).proportion_ci()
    return Estimate(float(flags.mean()), float(low), float(high))


def curve(
    label: str, x: Sequence[float], points: Iterable[Estimate], style: str | int, line: str = "-"
) -> Curve:
    """Return estimates as a curve with its interval."""
    values, lows, highs = zip(*points, strict=True)
    if None in lows:
        return Curve(label, x, values, style=style, line=line)
    return Curve(label, x, values, lows, highs, style, line)
