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
from unfold.io.rank_one import EXACT, fit_slices
from unfold.io.schema import Link

log = logging.getLogger(__name__)
_CHUNK_ENTRIES = 2**16
_TELLING = 100  # complex numbers outside rank one, whose power then varies by a tenth


class Fit(NamedTuple):
    """What the hops leave out of the cascades of n instances."""

    misfit: np.ndarray  # (n): its share of the power, in the mean over the columns
    rest: np.ndarray | None  # (n, M, R, J), or None if there is none or the user has dropped it

    def take(self, rows: slice | np.ndarray) -> "Fit":
        """Return the fit of some instances."""
        rest = None if self.rest is None else self.rest[rows]
        return Fit(self.misfit[rows], rest)


def _order(link: Link) -> tuple[int, ...]:
    """Return the transposition from a cascade's documented axes to (n, J, R, M)."""
    return (0, 1, 3, 2) if "G" in link.hops else (0, 3, 1, 2)


def _is_noise(misfit: np.ndarray, M: int, R: int, J: np.ndarray, nmse: np.ndarray) -> bool:
    """Return whether errors of `nmse` (n) explain the misfit (n) of M slices of R×J.

    White noise with a share s of the power leaves s p q / (R J) outside rank one, for p = R − 1
    and q = J − 1. Each instance may exceed that by chance, and their mean by less.
    """
    free = max(R - 1, 1) * (J - 1).clip(1)
    excess = misfit * R * J / free / (nmse + EXACT) - 1.5
    spread = 6 / np.sqrt(M * free)
    return bool((excess < spread).all() and excess.mean() < spread.mean() / np.sqrt(len(excess)))


def factored(
    arrays: Mapping[str, np.ndarray], layout: Layout, count: int
) -> tuple[dict[str, np.ndarray], Fit]:
    """Return the hops by name, and what they leave out of the cascades of `count` instances."""
    link = layout.link
    names = [name for name in link.cascades if name in arrays]
    parts = [arrays[name].transpose(_order(link)) for name in names]
    (_, K, R, M), J, n = parts[0].shape, sum([x.shape[1] for x in parts]), max(map(len, parts))
    a, b, shares = np.empty((n, R, M), complex), np.empty((n, J, M), complex), np.empty((n, 2))
    step, is_exact = _CHUNK_ENTRIES // (M * R * J) + 1, True
    for first in range(0, n, step):
        rows, C = slice(first, first + step), np.empty((min(step, n - first), J, R, M), complex)
        for x, part in zip(parts, (C[:, :K], C[:, K:]), strict=False):
            part[...] = x[rows] if len(x) > 1 else x
        is_exact &= fit_slices.unchecked(C, a[rows], b[rows], shares[rows])
    shares, a, b = shares.repeat(count // n, 0), a.mT, b.mT
    hops, misfit, columns = as_hops(a, b, K, link), shares[:, 0], shares[:, 1]
    if is_exact:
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
    whole = np.concatenate([np.broadcast_to(x, (n, *x.shape[1:])) for x in parts], 1)
    rest = np.subtract(whole.swapaxes(1, 3), a[..., None] * b[:, :, None], order="C")
    return hops, Fit(misfit, np.broadcast_to(rest, (count, *rest.shape[1:])))


def as_hops(a: np.ndarray, b: np.ndarray, K: int, link: Link) -> dict[str, np.ndarray]:
    """Return a (n, M, R) and b (n, M, J) as the hops by name. The first K columns are users."""
    if "G" in link.hops:
        return {"G": a, "H_r": b.swapaxes(1, 2)}
    si = {"G_t": b[..., K:]} if b.shape[2] > K else {}
    return {"G_r": np.conjugate(a, order="C"), "h_RU": b[..., :K]} | si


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
    return ratio if ratio < EXACT or n * M * (R - 1) * (J - 1) >= _TELLING else 1.0


def refuse_other_orders(cascade: np.ndarray, shapes: Mapping[str, Shape], layout: Layout) -> None:
    """Refuse a stored cascade that is much nearer to rank one in another order of its axes."""
    if layout.ours or "cascade" in layout.orders:
        return

    def disorder(orders: Mapping[str, tuple[str, ...]]) -> float:
        order, shape = place(shapes, layout._replace(orders=orders))[1]["cascade"]
        C = cascade.transpose(order).reshape(shape).transpose(_order(layout.link))
        return _disorder(C.swapaxes(1, 3))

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
