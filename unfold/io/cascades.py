"""Factoring a cascaded channel into two hops with the same product, and how well they fit.

At RIS element m a cascade is the rank-one matrix a_m b_m^T. Its R rows are the BS's antennas. Its J
columns are the users and then the transmit antennas, which cause the self-interference (SI).
"""

import logging
from collections.abc import Mapping
from typing import Any

import numpy as np

from unfold.io.schema import Link

log = logging.getLogger(__name__)
_ITERATIONS, _CHUNK_ENTRIES = 16, 2**16
_EXACT = 1e-12  # of a column's power: above what single precision leaves, and below any noise
_NEGLIGIBLE = 1e-4  # a share that is not worth a warning, whatever its cause
_USUAL_NMSE = 0.2  # the largest estimation error that passes without a warning if none is given
_TINY = 1e-300


def _powers(z: np.ndarray) -> np.ndarray:
    return z.real**2 + z.imag**2


def _rank_one(C: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return unit a (n, M, R, 1), b (n, M, 1, J) and each column's noise power (n, 1, 1, J).

    C (n, M, R, J) has columns of unit power. This is the power method, with each column weighted by
    the inverse of its noise power, as estimated from the last residual. So a_m is the leading
    singular vector of the whitened C_m, and a noisy user does not spoil the others' channels.
    """
    powers = _powers(C).sum(2, keepdims=True)
    a = np.take_along_axis(C, powers.argmax(3)[..., None], 3)
    total, noise = powers.sum(1, keepdims=True), np.ones((len(C), 1, 1, C.shape[3]))
    for number in range(_ITERATIONS):
        a = a / np.sqrt(_powers(a).sum(2, keepdims=True) + _TINY)
        b = a.conj().swapaxes(2, 3) @ C
        fitted = _powers(b)
        residual = (total - fitted.sum(1, keepdims=True)).clip(0)
        if number == _ITERATIONS - 1 or residual.max() < _EXACT:
            break
        if number > 1:
            # The fit absorbs a part of each column's noise: the column's share of the fit.
            shares = fitted / noise / ((fitted / noise).sum(3, keepdims=True) + _TINY)
            noise = residual / ((1 - shares).mean(1, keepdims=True) + _EXACT) + _EXACT
        a = C @ (b.conj() / noise).swapaxes(2, 3)
    return a, b, noise


def _factor(C: np.ndarray) -> tuple[np.ndarray, ...]:
    """Return a (n, M, R), b (n, M, J), each column's misfit (n, J), and the residual's purity (n).

    The misfit is the share of a column's power that a_m b_m^T leaves out. The purity is the mean of
    ‖E E^H‖² / ‖E‖⁴ over the whitened residuals E, and is 1 if they have rank one. Every a_m gets
    unit power per entry, since the networks take ‖b_m‖ for an element's whole gain. Its first entry
    is real, so that similar cascades give similar hops, as a warm start needs.
    """
    R, size = C.shape[2], np.sqrt(_powers(C).sum((1, 2), keepdims=True))
    C = C / np.where(size > 0, size, 1)
    a, b, noise = _rank_one(C)
    residual = C - a * b
    white = residual / np.sqrt(noise / noise.min(3, keepdims=True))
    white /= np.sqrt(_powers(white).sum((2, 3), keepdims=True) + _TINY)
    adjoint = white.conj().swapaxes(2, 3)
    purity = _powers(white @ adjoint if C.shape[3] > R else adjoint @ white).sum((2, 3)).mean(1)
    scale = np.sqrt(R) * np.exp(-1j * np.angle(a[:, :, :1]))
    return (a * scale)[..., 0], (b * size / scale)[:, :, 0], _powers(residual).sum((1, 2)), purity


def _is_beyond(values: Any, limits: Any, spread: Any) -> np.ndarray:
    """Return which instances exceed their limit by `spread`; all, if their mean clearly does."""
    excess = values - limits
    return (excess > spread) | (excess.mean() > np.mean(spread) / np.sqrt(len(excess)))


def _why_not_noise(
    misfit: np.ndarray, purity: np.ndarray, M: int, R: int, J: np.ndarray, nmse: np.ndarray
) -> str:
    """Return why noise does not explain a misfit (n) of M slices of R×J, or nothing if it does.

    White noise with a share s of the power leaves s p q / (R J) outside rank one, for p = R − 1
    and q = J − 1. Its purity is (p + q) / (p q + 1).
    """
    p, q = R - 1, (J - 1).clip(1)
    level, allowed = misfit * R * J / (p * q), np.where(nmse > 0, nmse, _USUAL_NMSE)
    allowed = allowed / (1 + allowed)
    large = _is_beyond(level / allowed, 1.5, 6 / np.sqrt(M * p * q))
    white = (p + q) / (p * q + 1)
    low_rank = _is_beyond((purity - white) / (1 - white + _TINY) * (white < 1), 0.4, 1.5 / M**0.5)
    matters = misfit > _NEGLIGIBLE
    if (matters & large).any():
        source = "csi_nmse" if nmse.any() else f"noise {-10 * np.log10(_USUAL_NMSE):.0f} dB down"
        return f"that is more than {source} would explain"
    if (matters & low_rank & (nmse == 0)).any():
        return "the rest has a low rank itself, which noise has not"
    return ""


def factored(arrays: Mapping[str, np.ndarray], link: Link) -> tuple[dict, np.ndarray]:
    """Return the hops by name, and the share of the cascades' power (n or 1) that they leave out.

    That share is the mean over the users and the sources of SI, each relative to its own power.
    """
    names = [name for name in link.cascades if name in arrays]
    n = max(len(arrays[name]) for name in names)
    order = (0, 2, 1, 3) if link.axes["cascade"][-1] == "K" else (0, 2, 3, 1)
    parts = [np.broadcast_to(arrays[x], (n, *arrays[x].shape[1:])).transpose(order) for x in names]
    (_, M, R, K), step = parts[0].shape, _CHUNK_ENTRIES // sum(x[0].size for x in parts) + 1
    chunks = (np.concatenate([x[i : i + step] for x in parts], 3) for i in range(0, n, step))
    a, b, misfits, purity = map(np.concatenate, zip(*map(_factor, chunks), strict=True))
    columns = (b.any(1) | (misfits > 0)).sum(1).clip(1)
    misfit = misfits.sum(1) / columns

    summary = f"{' and '.join(names)}: {100 * misfit.mean():.3g}% of the power"
    summary += f" (at most {100 * misfit.max():.3g}% in an instance)" * (n > 1)
    summary += " does not fit rank one at each element, and is left out"
    nmse = np.asarray(arrays.get("csi_nmse", 0.0))
    nmse = np.broadcast_to(nmse.min() if n == 1 else nmse, n)
    if reason := R > 1 and _why_not_noise(misfit, purity, M, R, columns, nmse):
        log.warning(
            "warning: %s; %s. Rates hold for the fitted hops only. Check that the axes are %s, "
            "that each entry along M is one element, and that all columns share the hop to the BS",
            *(summary, reason, "×".join(link.axes["cascade"])),
        )
    else:
        log.info("%s", summary)
    if "G" in link.hops:
        return {"G": a, "H_r": b.swapaxes(1, 2)}, misfit
    hops = {"G_r": a.conj(), "h_RU": b[..., :K]}
    return hops | ({"G_t": b[..., K:]} if len(names) > 1 else {}), misfit


def multiplied(variables: Any, link: Link) -> dict[str, np.ndarray]:
    """Return the cascades of the hops by name, each with the first axis n or 1."""
    if "G" in link.hops:
        return {"cascade": variables.H_r[..., None] * variables.G[:, None]}
    to_bs = variables.G_r.conj().swapaxes(1, 2)[..., None]
    return {
        "cascade": to_bs * variables.h_RU[:, None],
        "cascade_SI": to_bs * variables.G_t[:, None],
    }
