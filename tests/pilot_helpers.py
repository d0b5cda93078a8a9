"""Small sites for designs from pilots, and networks that are trained on them once."""

import functools

import numpy as np

import unfold
from unfold.nn import PilotNetwork

SITE = unfold.named_scenario("pilots", M=16, ris_rows=4, Nt=2, K=2, ris_user_gain_dB=18.0)
UPLINK = unfold.Scenario(M=8, K=2, Nt=2, Nr=3, ris_user_gain_dB=15.0)


def pilots(patterns=3):
    return unfold.Pilots(patterns, P_dBm=15, noise_power_dBm=-100)


def given(M, T=3):
    random = np.random.default_rng(0)
    return unfold.Pilots(np.exp(2j * np.pi * random.random((T, M))), 10, -95)


def train(net, site=SITE, steps=0, draws=256):
    unfold.train(net, site, steps, pilots={"draws": draws})
    return net


@functools.cache
def downlink_network():
    return train(PilotNetwork(pilots()), steps=40, draws=1024)


@functools.cache
def uplink_network():
    return train(PilotNetwork(unfold.Pilots(2, P_dBm=20, noise_power_dBm=-90)), UPLINK)


def on_truth(net, truth, **options):
    """Return the designs from pilots, and the same as they do on the true channels."""
    designs = unfold.solver(model=net, **options)(net.pilots.observe(truth))
    return designs, truth.rescored(designs)


def gains_clearly(ours, theirs):
    gains = ours.sum_rate - theirs.sum_rate
    return gains.mean() > 3 * gains.std() / np.sqrt(len(gains))
