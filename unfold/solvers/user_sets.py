"""The choice of an instance's starts: which sets of users to serve, and how often to try each.

The first start on a set is its round 0. Later rounds perturb its phases and its beam.
"""

from typing import NamedTuple

import numpy as np

from unfold.runtime.algebra import (
    absorb,
    copy,
    energy,
    fill,
    inner,
    inners,
    power,
    solve,
    start_factor,
    times,
)
from unfold.runtime.borrowed import borrowed
from unfold.runtime.jit import compiled, leaf
from unfold.system.problem import Dimensions
from unfold.system.scaling import Instance, need

UNSERVED_SNR = 0.03  # the SNR at which an unserved user starts; from 0 it could not come back
FLOOR_START = 2.0  # a stream with a floor starts at this many times its least power
LEAST_INTERFERENCE = 0.05  # the interference at the radar, over the noise, that any start may cause
ECHO_LEVEL = 20.0  # an echo's assumed SNR over its floor: users near it raise the probing power
# A start that has the symmetry of its channels, such as being real, keeps it and ends in a saddle.
# So with `break_symmetry` even round 0 perturbs the phases and the beam a little.
BEAM_NOISE, FIRST_BEAM_NOISE, _FIRST_ANGLE = 0.8, 0.1, 0.35
_ANGLES = 2.4 * np.outer(range(32), np.arange(1, 65) ** 2)  # near the golden angle: none repeats
# The phase rotation for each round (row) and antenna (column).
ROTATIONS = np.exp(1j * np.vstack([_FIRST_ANGLE * np.sin(_ANGLES[1]), _ANGLES[1:]]))
_WIDENING = 4.0  # of the window, so that a floor at a quarter of its bound admits every set
FAINT = 1e-9  # gives a direction to a link that is 0

DIRECT, BESIDE_ECHOES, REFLECTED, _EXPECTED = range(4)  # the matrices in `gram`


@borrowed
class Ranking(NamedTuple):
    """The users' Gram matrices (4, K, K), sets of users, and the chosen starts; then buffers.

    `members` (sizes+1, width, K) marks the users of each set, by its size, and `scores` estimates
    the sets' rates. Each start has its `served` users (K) and its number in `rounds`. `links`
    (K, Nr) are the direct links, and `whitened` those times the inverse covariance of noise and
    echoes.
    """

    gram: np.ndarray
    members: np.ndarray
    scores: np.ndarray
    served: np.ndarray
    rounds: np.ndarray
    keys: np.ndarray
    factors: np.ndarray
    offers: np.ndarray
    links: np.ndarray
    whitened: np.ndarray
    whitener: np.ndarray


def blank_ranking(dimensions: Dimensions, most: int, width: int | None = None) -> Ranking:
    """Return arrays for `most` starts, which are chosen among `width` sets of each size."""
    K, Nr = dimensions.K, dimensions.Nr
    sizes, width = min(K, Nr), width or max(most // 2, 4)
    return Ranking(
        np.empty((4, K, K), complex),
        np.zeros((sizes + 1, width, K), bool),
        np.empty((sizes + 1, width)),
        np.empty((most, K), bool),
        np.empty(most, np.int64),
        np.zeros((sizes + 1, width), np.int64),
        np.empty((2, width, sizes, K), complex),
        np.empty((3, width, K)),
        np.empty((K, Nr), complex),
        np.empty((K, Nr), complex),
        np.empty((Nr + 1, Nr), complex),
    )


@compiled
def grams(s: Instance, ranking: Ranking, echo_level: float) -> None:
    """Fill the Gram matrices of the users' links: direct, direct but whitened, and to the RIS.

    It whitens against the noise and the echoes, whose SNRs are `echo_level` times their floors.
    """
    K, links, whitened, gram = len(s.weights), ranking.links, ranking.whitened, ranking.gram
    start_factor(ranking.whitener, 1.0)
    for echo in range(len(s.h_R)):
        absorb(ranking.whitener, s.h_R[echo], echo_level * s.floors[K + echo])
    for i in range(K):
        for r in range(len(s.direct)):
            links[i, r] = s.direct[r, i]
        solve(ranking.whitener, links[i], whitened[i])
        for j in range(i + 1):
            gram[DIRECT, j, i] = inner(links[j], links[i])
            gram[BESIDE_ECHOES, j, i] = inner(links[j], whitened[i])
            for kind in range(REFLECTED):
                gram[kind, i, j] = gram[kind, j, i].conjugate()
    inners(s.incident[:K], s.incident[:K], gram[REFLECTED])


@leaf
def _power_level(s: Instance, k: int, size: int) -> float:
    """Return a user's power over its budget, if `size` users split the shared budget equally."""
    return 1 / max(s.budget_shares[k] * size, 1.0)


@leaf
def _expected_gram(s: Instance, gram: np.ndarray, gain: float, size: int) -> None:
    """Fill gram[_EXPECTED] with I + the whitened Gram matrix + `gain` times that to the RIS.

    `size` users share the budget. The surface can separate users unless their links to it are
    alike, so each entry of its matrix is weighted by the squared correlation of the two links.
    """
    for i in range(gram.shape[1]):
        for j in range(gram.shape[1]):
            both = gram[REFLECTED, i, i].real * gram[REFLECTED, j, j].real
            alike = power(gram[REFLECTED, i, j]) / (both + 1e-300)
            reflected = times(gram[REFLECTED, i, j], alike * gain)
            level = np.sqrt(_power_level(s, i, size) * _power_level(s, j, size))
            gram[_EXPECTED, i, j] = (i == j) + times(gram[BESIDE_ECHOES, i, j] + reflected, level)


@leaf
def _with_more_power(s: Instance, members: np.ndarray, score: float, size: int, most: int) -> float:
    """Return a set's score when its users alone share the budget, from that when `most` do."""
    mean = score / size
    for k in range(len(members)):
        rise = _power_level(s, k, size) / _power_level(s, k, most)
        if members[k] and rise > 1 and mean > 0:
            score += s.weights[k] * np.log(rise + (1 - rise) * np.exp(-mean))
    return score


@leaf
def _user_key(k: int) -> int:
    """Return 64 scrambled bits; their XOR over a set identifies it."""
    key = (k + 1) * 6364136223846793005
    return (key ^ (key >> 29)) * 2862933555777941757


@compiled
def ranked_sets(instance: Instance, ranking: Ranking, share: float, sizes: int, width: int) -> None:
    """Fill the `width` best sets of each size up to `sizes`, the highest score first.

    Scores are in nats, and −inf where there are fewer sets. A beam search adds one user at a time,
    at a cost of O(width · sizes · K · (sizes + width)). A user adds about ln(residual²/gain): its
    own zero-forcing rate, less what it takes from the others. Residuals come from a Cholesky
    factor kept with each set.
    """
    _expected_gram(instance, ranking.gram, share * instance.reflect.shape[1], sizes)
    K, weights = len(instance.weights), instance.weights
    expected, members = ranking.gram[_EXPECTED], ranking.members
    scores, keys, factor = ranking.scores, ranking.keys, ranking.factors  # of parents and children
    offers, residuals, log_gains = ranking.offers[0], ranking.offers[1], ranking.offers[2, 0]
    fill(scores[: sizes + 1], -np.inf)
    for k in range(K):
        log_gains[k] = np.log(expected[k, k].real)
    count, scores[0, 0] = 1, 0.0
    for level in range(sizes):
        old, new = level % 2, 1 - level % 2
        for s in range(count):
            for k in range(K):
                offers[s, k] = -np.inf
                if members[level, s, k]:
                    continue
                residual = expected[k, k].real
                for done in range(level):
                    residual -= power(factor[old, s, done, k])
                residuals[s, k] = residual = max(residual, 1.0)
                gain = (weights[k] + 1) * np.log(residual) - log_gains[k]
                offers[s, k] = scores[level, s] + (gain if abs(gain) < np.inf else 0.0)
        kept = 0
        while kept < width:
            s, k, score = 0, 0, -np.inf
            for parent in range(count):
                for user in range(K):
                    if offers[parent, user] > score:
                        s, k, score = parent, user, offers[parent, user]
            if score == -np.inf:
                break
            offers[s, k], key, seen = -np.inf, keys[level, s] ^ _user_key(k), False
            for other in range(kept):
                seen = seen or keys[level + 1, other] == key
            if seen:
                continue
            scores[level + 1, kept], keys[level + 1, kept] = score, key
            for j in range(K):
                members[level + 1, kept, j] = members[level, s, j] | (j == k)
            shrink = 1 / np.sqrt(residuals[s, k])
            for j in range(K if level + 1 < sizes else 0):
                value = expected[j, k]
                for done in range(level):
                    factor[new, kept, done, j] = factor[old, s, done, j]
                    value -= factor[old, s, done, j] * factor[old, s, done, k].conjugate()
                factor[new, kept, level, j] = times(value, shrink)
            kept += 1
        count = kept


@compiled
def servable_users(s: Instance) -> int:
    """Return how many users fit: Nr antennas separate Nr streams, and each target takes one."""
    K, free = len(s.weights), len(s.direct)
    for j in range(K, len(s.floors)):
        free -= s.floors[j] > 0
    return max(1, min(K, free))


@compiled
def choose_starts(s: Instance, ranking: Ranking, start_settings: np.ndarray) -> int:
    """Fill `served` and `rounds` from the `grams`, the best start first; return their number.

    `start_settings` holds window, round_cost, ris_share and overload_cost. A start is chosen if its
    cost is below 1. The cost is the relative gap of its set's score to the best, divided by
    `window`, plus `round_cost` for each earlier start on that set. A set of more than
    `servable_users` loses `overload_cost` nats of its score.

    The scores ignore what it costs to null users beside an echo that passes the surface. So the
    window widens with that part of the echo, times the share of the budget that it needs.
    """
    window, round_cost = start_settings[0], start_settings[1]
    share, overload = start_settings[2], start_settings[3]
    for echo in range(len(s.inward)):
        window += _WIDENING * need(s, echo) * (1 - energy(s.h_R[echo]))
    scores, taken, fit, top = ranking.scores, ranking.keys, servable_users(s), -np.inf
    sizes, width, shared = len(scores) - 1, scores.shape[1], False
    for part in s.budget_shares:
        shared = shared or part > 0
    ranked_sets(s, ranking, share / fit, sizes, width)
    for size in range(1, sizes + 1):
        for place in range(width):
            members, score = ranking.members[size, place], scores[size, place]
            score = _with_more_power(s, members, score, size, sizes) if shared else score
            scores[size, place] = score - overload * (size > fit)
            top, taken[size, place] = max(top, scores[size, place]), 0
    unit = window * (abs(top) + 1)
    for count in range(len(ranking.rounds)):
        size, place, best = 1, 0, -np.inf
        for i in range(1, sizes + 1):
            for j in range(width):
                if scores[i, j] > best:
                    size, place, best = i, j, scores[i, j]
        if count and not top - best < unit:
            return count
        copy(ranking.served[count], ranking.members[size, place])
        ranking.rounds[count] = taken[size, place]
        taken[size, place] += 1
        scores[size, place] -= round_cost * unit
    return len(ranking.rounds)
