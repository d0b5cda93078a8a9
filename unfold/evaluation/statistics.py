"""Estimates with 95% intervals."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import stats

from unfold.io.charts import Curve


class Estimate(NamedTuple):
    """A value and its 95% interval. One sample gives no interval: both ends are None."""

    value: float
    low: float | None
    high: float | None

    def text(self, digits: int = 2, scale: float = 1.0) -> str:
        """Return "value ± the distance to the interval's further end"."""
        return self.formatted(f".{digits}f", f".{digits}f", scale)

    def formatted(self, value_format: str, margin_format: str, scale: float = 1.0) -> str:
        """Return the same as `text`, with a format specification for each of its numbers."""
        value = format(scale * self.value, value_format)
        if self.low is None or self.high is None:
            return value
        margin = max(self.high - self.value, self.value - self.low)
        return f"{value} ± {scale * margin:{margin_format}}"


def _around(value: float, deviations: np.ndarray) -> Estimate:
    """Return Student's t interval, widened for heavy tails and on the side of the skew.

    With the kurtosis κ, the sample variance has only 2n / (κ − (n−3)/(n−1)) degrees of freedom.
    With g = skewness / √n, Hall's t + g t²/3 + g² t³/27 + g/6 is symmetric where t is not.
    """
    n, value = len(deviations), float(value)
    if n < 2:
        return Estimate(value, None, None)
    if not (spread := deviations.std()) > 0:
        return Estimate(value, value, value)
    z = (deviations - deviations.mean()) / spread
    t = stats.t.ppf(0.975, min(n - 1, 2 * n / ((z**4).mean() - (n - 3) / (n - 1))))
    g, ends = (z**3).mean() / np.sqrt(n), np.array([t, -t])
    root = np.cbrt(1 + g * (ends - g / 6))
    skewed = 3 * (ends - g / 6) / (root**2 + root + 1)  # the inverse of Hall's cubic
    error = spread / np.sqrt(n - 1)
    return Estimate(
        value, float(value - error * max(skewed[0], t)), float(value - error * min(skewed[1], -t))
    )


def mean(samples: ArrayLike) -> Estimate:
    """Return the mean, with an interval that allows for skew."""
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
    """Return the mean of samples (seeds, draws), with an interval that covers both.

    The half-widths over the draws and over the seeds add in squares. A few seeds cannot show a
    skew, so their interval is Student's t alone.
    """
    value, seeds = float(samples.mean()), samples.mean(1)
    parts = [mean(samples.mean(0))]
    if len(seeds) > 1:
        half = stats.t.ppf(0.975, len(seeds) - 1) * stats.sem(seeds)
        parts.append(Estimate(value, value - half, value + half))
    ends = [(x.low, x.high) for x in parts if x.high is not None]
    if not ends:
        return Estimate(value, None, None)
    below, above = np.linalg.norm(np.array(ends) - value, axis=0).tolist()
    return Estimate(value, value - below, value + above)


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
