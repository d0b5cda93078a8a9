"""Factoring a cascaded channel into two hops with the same product, and how well they fit.

At RIS element m a cascade is the rank-one matrix a_m b_m^T. Its R rows are the BS's antennas. Its J
columns are the users and then the transmit antennas, which cause the self-interference (SI). An
estimate, or a sum over a group of elements, has a higher rank, and leaves a rest beside the hops.
"""

import logging
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from unfold.errors import InputError, require
from unfold.io.layout import Layout, fitting_orders, order_option, place
from unfold.io.orders import Shape
from unfold.io.schema import Link

log = logging.getLogger(__name__)
_ITERATIONS, _CHUNK_ENTRIES = 16, 2**16
_EXACT = 1e-12  # of a column's power: above what single precision leaves, and below any noise
_TELLING = 100  # complex numbers outside rank one, whose power then varies by a tenth
_TINY = 1e-300


class Fit(NamedTuple):
    """What the hops leave out of the cascades of n instances."""

    misfit: np.ndarray  # (n): its share of the power, in the mean over the columns
    rest: np.ndarray | None  # (n, M, R, J), or None if there is none or the user has dropped it

    def take(self, rows: slice | np.ndarray) -> "Fit":
        """Return the fit of some instances."""
        rest = None if self.rest is None else self.rest[rows]
        return Fit(self.misfit[rows], rest)


def _order(link: Link) -> tuple[int, ...]:
    """Return the transposition from a cascade's documented axes to (n, M, R, J)."""
    return (0, 2, 3, 1) if "G" in link.hops else (0, 2, 1, 3)


def _powers(z: np.ndarray) -> np.ndarray:
    return z.real**2 + z.imag**2


def _rank_one(C: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return unit a (n, M, R, 1) and b (n, M, 1, J).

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
    return a, b


def _factor(C: np.ndarray) -> tuple[np.ndarray, ...]:
    """Return a (n, M, R), b (n, M, J), and the share (n, J) of each column's power that is left.

    Every a_m gets unit power per entry, since the networks take ‖b_m‖ for an element's whole gain.
    Its first entry is real, so that similar cascades give similar hops, as a warm start needs.
    """
    R, size = C.shape[2], np.sqrt(_powers(C).sum((1, 2), keepdims=True))
    C = C / np.where(size > 0, size, 1)
    a, b = _rank_one(C)
    scale = np.sqrt(R) * np.exp(-1j * np.angle(a[:, :, :1]))
    return (a * scale)[..., 0], (b * size / scale)[:, :, 0], _powers(C - a * b).sum((1, 2))


def _is_noise(misfit: np.ndarray, M: int, R: int, J: np.ndarray, nmse: np.ndarray) -> bool:
    """Return whether errors of `nmse` (n) explain the misfit (n) of M slices of R×J.

    White noise with a share s of the power leaves s p q / (R J) outside rank one, for p = R − 1
    and q = J − 1. Each instance may exceed that by chance, and their mean by less.
    """
    free = max(R - 1, 1) * (J - 1).clip(1)
    excess = misfit * R * J / free / (nmse + _EXACT) - 1.5
    spread = 6 / np.sqrt(M * free)
    return bool((excess < spread).all() and excess.mean() < spread.mean() / np.sqrt(len(excess)))


def factored(
    arrays: Mapping[str, np.ndarray], layout: Layout, count: int
) -> tuple[dict[str, np.ndarray], Fit]:
    """Return the hops by name, and what they leave out of the cascades of `count` instances."""
    link = layout.link
    names = [name for name in link.cascades if name in arrays]
    n = max(len(arrays[name]) for name in names)
    parts = [np.broadcast_to(arrays[x], (n, *arrays[x].shape[1:])) for x in names]
    parts = [part.transpose(_order(link)) for part in parts]
    (_, M, R, K), step = parts[0].shape, _CHUNK_ENTRIES // sum(x[0].size for x in parts) + 1
    chunks = (np.concatenate([x[i : i + step] for x in parts], 3) for i in range(0, n, step))
    a, b, misfits = map(np.concatenate, zip(*map(_factor, chunks), strict=True))
    columns = (b.any(1) | (misfits > 0)).sum(1).clip(1)
    misfit, hops = np.broadcast_to(misfits.sum(1) / columns, count), as_hops(a, b, K, link)
    if misfits.max() < _EXACT:
        return hops, Fit(misfit, None)

    nmse = np.broadcast_to(arrays.get("csi_nmse", 0.0), count)
    summary = f"{' and '.join(names)}: {100 * misfit.mean():.3g}% of the power is outside rank one"
    if layout.rank_one:
        log.info("%s, and is dropped as noise", summary)
        return hops, Fit(misfit, None)
    require(
        not nmse.any() or (nmse.all() and _is_noise(misfit, M, R, columns, nmse)),
        f"{summary}, which csi_nmse does not explain in every instance; raise csi_nmse if that is "
        "an estimation error, or else set it to 0",
    )
    log.info("%s", summary)
    rest = np.concatenate(parts, 3) - a[..., None] * b[:, :, None]
    return hops, Fit(misfit, np.broadcast_to(rest, (count, *rest.shape[1:])))


def as_hops(a: np.ndarray, b: np.ndarray, K: int, link: Link) -> dict[str, np.ndarray]:
    """Return a (n, M, R) and b (n, M, J) as the hops by name. The first K columns are users."""
    if "G" in link.hops:
        return {"G": a, "H_r": b.swapaxes(1, 2)}
    return {"G_r": a.conj(), "h_RU": b[..., :K]} | ({"G_t": b[..., K:]} if b.shape[2] > K else {})


def _disorder(C: np.ndarray) -> float:
    """Return the misfit of the phases in some slices of C (n, M, R, J) over that of noise.

    The phases of a slice of rank one have rank one too. The moduli are left out, since one strong
    user or draw would make any slice look like rank one. The result is 1 where the slices are too
    few or too small to tell, unless they fit exactly.
    """
    C = np.sign(C[:16, :16, :16, :16])
    n, M, R, J = C.shape
    if min(R, J) < 2 or not C.any():
        return 1.0
    noise = np.exp(2j * np.pi * np.random.default_rng(0).random((64, R, J)))
    own, usual = (np.linalg.svd(x, compute_uv=False) ** 2 for x in (C, noise))
    ratio = float(own[..., 1:].sum() / own.sum() * usual.sum() / usual[..., 1:].sum())
    return ratio if ratio < _EXACT or n * M * (R - 1) * (J - 1) >= _TELLING else 1.0


def refuse_other_orders(cascade: np.ndarray, shapes: Mapping[str, Shape], layout: Layout) -> None:
    """Refuse a stored cascade that is much nearer to rank one in another order of its axes."""
    if layout.ours or "cascade" in layout.orders:
        return

    def disorder(orders: Mapping[str, tuple[str, ...]]) -> float:
        order, shape = place(shapes, layout._replace(orders=orders))[1]["cascade"]
        return _disorder(cascade.transpose(order).reshape(shape).transpose(_order(layout.link)))

    read = disorder(layout.orders)
    others = fitting_orders("cascade", shapes, layout) if read > 0.1 else ()
    disorders = {x: disorder({**layout.orders, "cascade": x}) for x in others}
    most = min(0.6 * read, min(disorders.values(), default=0) + 0.1)
    better = [order for order, found in disorders.items() if found < most]
    if better:
        raise InputError(
            f"cascade has shape {cascade.shape}. Read as {'×'.join(layout.axes('cascade'))}, it is "
            "far from rank one at each element, but not in another order; name its axes, as in "
            + " or ".join(order_option("cascade", order) for order in better[:2])
        )


def multiplied(variables: Any, fit: Fit | None, link: Link) -> dict[str, np.ndarray]:
    """Return the cascades by name, each with the first axis n or 1: the hops' and their rest."""
    rest = None if fit is None else fit.rest
    if "G" in link.hops:
        product = variables.H_r[..., None] * variables.G[:, None]
        return {"cascade": product if rest is None else product + rest.transpose(0, 3, 1, 2)}
    to_bs, K = variables.G_r.conj().swapaxes(1, 2)[..., None], variables.h_RU.shape[2]
    users, si = to_bs * variables.h_RU[:, None], to_bs * variables.G_t[:, None]
    if rest is not None:
        users = users + rest[..., :K].swapaxes(1, 2)
        si = si + rest[..., K:].swapaxes(1, 2) if rest.shape[3] > K else si
    return {"cascade": users, "cascade_SI": si}
