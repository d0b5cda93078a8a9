"""A problem's channels from downlink gains, which is what ray tracers give."""

import logging

import numpy as np

log = logging.getLogger(__name__)
LIGHT_SPEED = 299_792_458.0


def target_gain(area: float | np.ndarray, frequency: float) -> float | np.ndarray:
    """Return `rcs` = 4πσ/λ² for a cross section σ in m² between two traced links."""
    return 4 * np.pi * area * (frequency / LIGHT_SPEED) ** 2


def from_downlinks(
    Nt: int,
    bs_ris: np.ndarray,
    bs_users: np.ndarray,
    ris_users: np.ndarray,
    bs_reflectors: np.ndarray | None,
    ris_reflectors: np.ndarray | None = None,
) -> dict[str, np.ndarray]:
    """Return the channels by name. A link has the same gain in both directions.

    The BS has N = Nt + Nr antennas, the transmitting ones first. The gains are `bs_ris` (M, N),
    `bs_users` (n, K, N), `ris_users` (n, K, M), `bs_reflectors` (1 + L, N) with the target
    first, and `ris_reflectors` (1 + L, M).
    """
    reached = bs_users.any(-1) | ris_users.any(-1)
    if not reached.all():
        log.warning("no ray reaches %d of the %d user positions", (~reached).sum(), reached.size)
    channels = {
        "G_t": bs_ris[:, :Nt],
        "G_r": bs_ris[:, Nt:].conj(),
        "h_BU": bs_users[..., Nt:].swapaxes(1, 2),
        "h_RU": ris_users.swapaxes(1, 2),
    }
    if bs_reflectors is not None:
        h_T, h_R = bs_reflectors[:, :Nt].conj(), bs_reflectors[:, Nt:]
        channels |= {"h_T": h_T[0], "scatter_T": h_T[1:].T, "h_R": h_R[0], "scatter_R": h_R[1:].T}
    if ris_reflectors is not None:
        channels |= {"h_RT": ris_reflectors[0], "scatter_RIS": ris_reflectors[1:].T}
    return {name: x for name, x in channels.items() if x.size or "scatter" not in name}
