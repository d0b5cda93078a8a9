import gc

import numpy as np
import pytest
from pilot_helpers import SITE, UPLINK, given

import unfold
from unfold import InputError, Pilots, Received


def channels(truth, pattern):
    if truth.kind == "downlink":
        return truth.H_d + (truth.H_r * pattern) @ truth.G
    return (truth.h_BU + truth.G_r.conj().mT @ (pattern[:, None] * truth.h_RU)).mT


@pytest.mark.parametrize("site", [SITE, UPLINK], ids=["downlink", "uplink"])
def test_the_pilots_are_what_correlating_orthogonal_symbols_gives(site):
    truth, pilots, random = site.draw(300), given(site.M), np.random.default_rng(1)
    H = np.stack([channels(truth, pattern) for pattern in pilots.patterns], 1)
    symbols = np.sqrt(0.01) * np.fft.fft(np.eye(site.K))  # a column for each user, at 10 dBm
    noise = random.normal(size=(*H.shape, 2)) @ [1, 1j] * np.sqrt(10**-12.5 / 2)
    correlated = np.linalg.solve(symbols, symbols @ H + noise)
    errors = pilots.observe(truth).Y - H.swapaxes(1, 2)
    assert errors.var() == pytest.approx((correlated - H).var(), rel=0.1)


@pytest.mark.parametrize("site", [SITE, UPLINK], ids=["downlink", "uplink"])
def test_no_true_channel_of_a_user_can_be_reached_from_what_the_bs_has(site):
    truth = site.draw(4)
    names = ("H_d", "H_r", "G") if truth.kind == "downlink" else ("h_BU", "h_RU")
    secrets = np.concatenate([getattr(truth, name).ravel() for name in names])
    pending, seen, arrays = [given(site.M).observe(truth)], set(), 0
    while pending:
        if id(x := pending.pop()) in seen or isinstance(x, type):
            continue
        seen.add(id(x))
        pending += gc.get_referents(x)
        if isinstance(x, np.ndarray):
            arrays += 1
            pending.append(x.base)
            assert not np.isin(secrets, x).any()
    assert arrays > 8


def test_an_uplink_is_given_by_its_own_links():
    truth = UPLINK.draw(3)
    seen = given(8).observe(truth)
    mine = Received(**{name: x for name, (_, x) in seen.named_arrays().items()})
    assert mine.known.kind == "uplink" and np.array_equal(mine[1:].known.G_r, truth.G_r[1:])
    assert len(Received(Y=seen.Y[0], P_BS=1, noise_power=1)) == 1


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Pilots(0, 15, -100), "pilots.patterns is 0"),
        (lambda: Pilots(2.5, 15, -100), "whole number"),
        (lambda: Pilots(2 * np.ones((2, 4)), 15, -100), "holds 2.*modulus 1"),
        (lambda: Pilots(2, np.nan, -100), "P_dBm is nan"),
        (lambda: Pilots(2, 15, -100).observe(SITE.draw(1)), "yet to be learned"),
        (lambda: given(5).observe(SITE.draw(1)), "for 5 elements"),
        (lambda: given(8).observe(UPLINK.draw(1).replace(csi_nmse=0.1)), "keep one"),
        (lambda: Received(Y=np.ones((2, 2)), P_BS=1, noise_power=1), "Y has shape"),
        (lambda: Received(Y=np.full((1, 2, 2), np.nan), P_BS=1, noise_power=1), "not finite"),
        (lambda: Received(Y=np.ones((1, 2, 2)), H_d=np.ones((1, 2))), "takes no H_d"),
        (lambda: Received(Y=np.ones((1, 2, 2)), P_U=1, P_BS=1, noise_power=1), "needs G_r"),
        (lambda: unfold.score(given(16).observe(SITE.draw(1)), phi=1), "no channels"),
        (lambda: unfold.solver()(given(16).observe(SITE.draw(1))), "train a PilotNetwork"),
    ],
)
def test_bad_pilots_are_refused(make, message):
    with pytest.raises(InputError, match=message):
        make()
