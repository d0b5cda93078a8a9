"""Channels from DeepMIMO 4 data sets. DeepMIMO has no RIS, so a transmitter stands in for it."""

from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from unfold.data.reciprocity import from_downlinks, target_gain
from unfold.errors import require
from unfold.io.values import as_numbers
from unfold.system.problem import Problem

if TYPE_CHECKING:
    from deepmimo import Dataset

Antenna = dict[str, np.ndarray | list[int]]  # DeepMIMO's parameters of an array
_SAME_PLACE = 0.01  # m


def from_deepmimo(
    bs_users: "Dataset",
    ris_users: "Dataset",
    bs_ris: "Dataset",
    users: ArrayLike,
    *,
    Nt: int = 0,
    target: int | None = None,
    target_area: float = 1.0,
    **variables: Any,
) -> Problem:
    """Return the problem at the carrier frequency, from three `deepmimo.Dataset`s.

    `bs_users` and `ris_users` reach the same receivers from the BS and from the surface; the
    `bs_antenna` in their channel parameters are the two arrays. `bs_ris` reaches, from the BS, a
    receiver at the surface's position. `users` (n, K) or (K) picks each instance's receivers.

    The first `Nt` BS antennas transmit, and the others receive. A radar also needs `target`, the
    receiver where a cross section of `target_area` m² stands, and `H_s`. That and the limits go
    in `variables`, as for `Problem`. The data sets are not changed.
    """
    for name, dataset in (("bs_users", bs_users), ("ris_users", ris_users), ("bs_ris", bs_ris)):
        require(
            hasattr(type(dataset), "compute_channels"),
            f"{name} is a {type(dataset).__name__}; expected the deepmimo.Dataset of one "
            "transmitter and one set of receivers, such as dm.load(...)[0]",
        )
    surface = _surface_receiver(bs_users, ris_users, bs_ris)
    bs, ris = _array("bs_users", bs_users), _array("ris_users", ris_users)
    antennas = int(np.prod(bs["shape"]))
    require(
        isinstance(Nt, int | np.integer) and 0 <= Nt < antennas,
        f"Nt is {Nt}; expected 0 to {antennas - 1}, since the BS has {antennas} antennas in all",
    )
    users = np.atleast_2d(_receivers("users", users, bs_users.n_ue))
    require(users.ndim == 2, f"users has shape {users.shape}; expected (instances, K)")
    rows, places = np.unique(users.ravel(), return_inverse=True)
    from_bs, from_ris = (
        _gains(dataset, rows, array)[places.reshape(users.shape), 0]
        for dataset, array in ((bs_users, bs), (ris_users, ris))
    )
    to_target = None
    if target is not None:
        row = _receivers("target", target, bs_users.n_ue).ravel()
        require(len(row) == 1 and Nt > 0, "a radar needs one target, and Nt of 1 or more")
        require(target_area > 0, f"target_area is {target_area}; expected above 0")
        to_target = _gains(bs_users, row, bs)[:, 0]
        variables.setdefault("rcs", target_gain(target_area, bs_users.rt_params["frequency"]))
    to_ris = _gains(bs_ris, np.array([surface]), bs, ris)[0]
    channels: dict[str, Any] = from_downlinks(Nt, to_ris, from_bs, from_ris, to_target)
    for name in channels:
        require(name not in variables, f"{name} comes from the data sets; leave it out")
    return Problem(**channels, **variables)


def _surface_receiver(bs_users: "Dataset", ris_users: "Dataset", bs_ris: "Dataset") -> int:
    """Return the surface's row in `bs_ris`, after checking that the three share one scene."""

    def same(a: np.ndarray, b: np.ndarray) -> bool:
        return a.size == b.size and np.allclose(a.ravel(), b.ravel(), rtol=0, atol=_SAME_PLACE)

    require(
        same(bs_users.rx_pos, ris_users.rx_pos),
        "bs_users and ris_users have different receivers; load both with the same rx_sets",
    )
    require(same(bs_users.tx_pos, bs_ris.tx_pos), "bs_users and bs_ris have different transmitters")
    require(
        not same(bs_users.tx_pos, ris_users.tx_pos),
        "bs_users and ris_users have the same transmitter; the surface needs its own",
    )
    distances = np.linalg.norm(bs_ris.rx_pos - ris_users.tx_pos.ravel(), axis=1)
    require(
        distances.min() <= _SAME_PLACE,
        f"bs_ris has no receiver at the surface; the nearest is {distances.min():.2f} m from the "
        "transmitter of ris_users",
    )
    return int(distances.argmin())


def _array(name: str, dataset: "Dataset") -> Antenna:
    """Return the parameters of a data set's transmitting array."""
    array = dict(dataset.ch_params.bs_antenna.items())
    require(
        np.shape(array["rotation"]) == (3,),
        f"{name} has a random bs_antenna.rotation, which would differ from link to link; "
        "expected three angles",
    )
    return array


def _receivers(name: str, value: ArrayLike, count: int) -> np.ndarray:
    rows = as_numbers(name, value)
    require(
        rows.dtype.kind in "iu" and rows.size and rows.min() >= 0 and rows.max() < count,
        f"{name} must hold receiver numbers from 0 to {count - 1}",
    )
    return rows


def _gains(
    dataset: "Dataset", rows: np.ndarray, sender: Antenna, receiver: Antenna | None = None
) -> np.ndarray:
    """Return the sum over paths, shape (rows, receiving antennas, sending antennas).

    DeepMIMO's frequency-domain channel is this over the root of the number of subcarriers.
    Without `receiver`, each row has one isotropic antenna.
    """
    part = dataset.trim(idxs=rows)
    part.clear_all_caches()
    taps = part.compute_channels(
        bs_antenna=sender,
        ue_antenna=receiver or {"shape": [1, 1]},
        freq_domain=False,
        num_paths=dataset.ch_params.num_paths,
    )
    return np.asarray(taps).sum(-1, dtype=complex)
