import json
from pathlib import Path

import numpy as np
import pytest

import unfold

from helpers import FREQUENCY

WAVELENGTH = 299_792_458 / FREQUENCY
BS, RIS = np.array([0.0, 0, 20]), np.array([400.0, 300, 10])
GRID = np.array([[600.0, -200, 1.5], [700, 50, 1.5], [-300, 500, 1.5], [200, -900, 80], [9, 9, 9]])
MIRRORS = ((1, 1.0), (-1, -0.5))  # the line of sight, and the ground with its reflection factor
LIMITS = {"P_BS_dBm": 30, "P_U_dBm": 20, "noise_power_dBm": -90}


def two_ray(senders, receivers):
    """Return Friis's gains (receivers, senders) over flat ground, from the distances alone."""
    gains = 0
    for side, factor in MIRRORS:
        turns = np.linalg.norm(receivers[:, None] * [1, 1, side] - senders, axis=-1) / WAVELENGTH
        gains = gains + factor * np.exp(-2j * np.pi * turns) / (4 * np.pi * turns)
    return gains


def write_rays(folder, number, sender, receiver_set, receivers):
    """Write one transmitter's rays as DeepMIMO stores them. None reaches the last of GRID."""
    leaving = np.stack([receivers * [1, 1, side] - sender for side, _ in MIRRORS], 1)
    arriving = np.stack([sender * [1, 1, side] - receivers for side, _ in MIRRORS], 1)
    turns = np.linalg.norm(leaving, axis=-1) / WAVELENGTH
    gains = [factor for _, factor in MIRRORS] * np.exp(-2j * np.pi * turns) / (4 * np.pi * turns)
    rays = {"power": 20 * np.log10(abs(gains)), "phase": np.angle(gains, deg=True)}
    rays |= {"delay": turns / FREQUENCY, "inter": np.zeros(turns.shape) + [0, 1]}
    for name, way in (("aod", leaving), ("aoa", arriving)):
        rays[f"{name}_az"] = np.degrees(np.arctan2(way[..., 1], way[..., 0]))
        rays[f"{name}_el"] = np.degrees(np.arccos(way[..., 2] / np.linalg.norm(way, axis=-1)))
    for array in rays.values():
        array[len(GRID) - 1 :] = np.nan
    rays |= {"rx_pos": receivers, "tx_pos": sender[None], "inter_pos": leaving[:, :, None] * np.nan}
    for name, array in rays.items():
        np.savez(folder / f"{name}_t{number:03}_tx000_r{receiver_set:03}.npz", **{name: array})


@pytest.fixture
def links():
    """Return the BS to the grid, the surface to the grid, and the BS to the surface."""
    dm = pytest.importorskip("deepmimo")
    folder = Path(dm.get_scenario_folder("ground"))
    folder.mkdir(parents=True)
    sets = {
        f"txrx_set_{i}": {"id": i, "is_tx": i < 2, "is_rx": i > 0, "num_points": count}
        for i, count in enumerate((1, 1, len(GRID)))
    }
    params = {"txrx_sets": sets, "rt_params": {"frequency": FREQUENCY}, "materials": {}}
    (folder / "params.json").write_text(json.dumps(params | {"scene": {"num_scenes": 1}}))
    pairs = ((0, BS, 2, GRID), (1, RIS, 2, GRID), (0, BS, 1, RIS[None]))
    for pair in pairs:
        write_rays(folder, *pair)
    loaded = [dm.load("ground", tx_sets=[tx], rx_sets=[rx]) for tx, _, rx, _ in pairs]
    loaded[0].set_channel_params(dm.ChannelParameters(bs_antenna={"shape": [5, 1]}))
    surface = {"shape": [3, 2], "rotation": [0, 0, 90]}
    loaded[1].set_channel_params(dm.ChannelParameters(bs_antenna=surface))
    return loaded


@pytest.mark.parametrize("computed_before", [False, True])
def test_deepmimo_gives_the_gains_of_the_geometry(links, computed_before, caplog):
    before = [link.compute_channels().copy() for link in links if computed_before]
    users, H_s = np.array([[2, 0], [1, 2], [0, 4]]), np.full((2, 3), 1e-6)
    radar = {"Nt": 2, "target": 3, "target_area": 2.0, "H_s": H_s, "Gamma_r_dB": -40}
    problem = unfold.from_deepmimo(*links, users, **radar, **LIMITS)
    bs = BS + np.arange(5)[:, None] * [0, WAVELENGTH / 2, 0]
    ris = RIS + np.array([[-x, 0, z] for z in range(2) for x in range(3)]) * WAVELENGTH / 2
    reached = (users < 4)[:, None]
    expected = {
        "G_t": two_ray(bs[:2], ris),
        "G_r": two_ray(ris, bs[2:]).conj().T,
        "h_BU": np.array([two_ray(GRID[row], bs[2:]) for row in users]) * reached,
        "h_RU": np.array([two_ray(GRID[row], ris) for row in users]) * reached,
        "h_T": two_ray(bs[:2], GRID[3:4])[0].conj(),
        "h_R": two_ray(GRID[3:4], bs[2:])[:, 0],
        "rcs": 4 * np.pi * 2.0 / WAVELENGTH**2,
    }
    for name, value in expected.items():
        ours = getattr(problem, name)
        np.testing.assert_allclose(ours, np.broadcast_to(value, ours.shape), 0.01, err_msg=name)
    assert "no ray reaches 1 of the 6" in caplog.text
    for link, channel in zip(links, before, strict=False):
        np.testing.assert_array_equal(link.channel, channel)
        np.testing.assert_array_equal(link.compute_channels(), channel)


def test_deepmimo_without_a_radar(links):
    problem = unfold.from_deepmimo(*links, [0, 1], Gamma_r=0, **LIMITS)
    assert (len(problem), *problem.h_BU.shape[1:], problem.sizes.M) == (1, 5, 2, 6)
    subcarrier = links[0].compute_channels()[:2, 0, :, 0]
    np.testing.assert_allclose(problem.h_BU[0].T, subcarrier * np.sqrt(512), rtol=1e-4)


def test_deepmimo_sets_that_do_not_fit_are_refused(links):
    bs_users, ris_users, bs_ris = links
    for arguments, options, cause in (
        ((bs_users, bs_ris, ris_users, [0]), {}, "different receivers"),
        ((ris_users, bs_users, bs_ris, [0]), {}, "different transmitters"),
        ((bs_users, bs_users, bs_ris, [0]), {}, "the same transmitter"),
        ((bs_users, ris_users, bs_users, [0]), {}, "no receiver at the surface"),
        ((*links, [0, -1]), {}, "receiver numbers from 0 to 4"),
        ((*links, [0]), {"Nt": 5}, "expected 0 to 4"),
        ((*links, [0]), {"target": 3}, "Nt of 1 or more"),
    ):
        with pytest.raises(unfold.InputError, match=cause):
            unfold.from_deepmimo(*arguments, **options, Gamma_r=0, **LIMITS)


def test_deepmimo_channel_arrays_are_refused():
    """Their scale depends on parameters that they do not carry."""
    with pytest.raises(unfold.InputError, match="expected the deepmimo.Dataset"):
        unfold.from_deepmimo(*np.ones((3, 4, 1, 8, 1)), [0], Gamma_r=0, **LIMITS)
