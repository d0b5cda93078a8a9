"""Which starts an instance opens: whom to serve, how many, and in how many rounds."""

import numpy as np

from unfold.runtime.jit import compiled, internal
from unfold.system.scaling import Instance, power, times

UNSERVED_SNR = 0.03  # an unserved user starts this far below the noise, so it can come back
FLOOR_START = 2.0  # a stream with a floor starts at this many times its least power
LEAST_ROOM = 0.05  # interference at the radar, over the noise, that a cautious start allows
TWIST = 2.4  # radians; near the golden angle, so that rounds do not repeat
BEAM_SHAKE = 0.8
FAINT = 1e-9  # gives a direction to a link that is 0


@compiled
def grams(instance: Instance) -> np.ndarray:
    """Return the users' Gram matrices (3, K, K): direct, along the echo, and through the RIS."""
    direct, incident, K = instance.direct, instance.incident, len(instance.weights)
    along, result = np.zeros(K, np.complex128), np.empty((3, K, K), np.complex128)
    for i in range(K):
        for r in range(len(direct)):
            along[i] += instance.h_R[r].conjugate() * direct[r, i]
        for j in range(i + 1):
            plain = reflected = 0j
            for r in range(len(direct)):
                plain += direct[r, i].conjugate() * direct[r, j]
            for m in range(incident.shape[1]):
                reflected += incident[i, m].conjugate() * incident[j, m]
            for kind, value in enumerate((plain, along[i].conjugate() * along[j], reflected)):
                result[kind, i, j], result[kind, j, i] = value, value.conjugate()
    return result


@internal
def _expected_gram(instance: Instance, gram: np.ndarray, share: float) -> np.ndarray:
    """Return I + the users' Gram matrix, off the echo's direction, with a `share` of RIS gain.

    The surface can serve users apart unless their links to it are alike.
    """
    K, floor = len(instance.weights), instance.floors[len(instance.weights)]
    expected = np.empty((K, K), np.complex128)
    for i in range(K):
        for j in range(K):
            alike = power(gram[2, i, j]) / (gram[2, i, i].real * gram[2, j, j].real + 1e-300)
            expected[i, j] = (i == j) + gram[0, i, j] - times(gram[1, i, j], floor / (1 + floor))
            expected[i, j] += times(gram[2, i, j], alike * share * instance.reflect.shape[1])
    return expected


@internal
def _user_key(k: int) -> int:
    """Return 64 scrambled bits; their XOR over a set identifies it."""
    key = (k + 1) * 6364136223846793005
    return (key ^ (key >> 29)) * 2862933555777941757


@internal
def ranked_sets(
    instance: Instance, gram: np.ndarray, share: float, sizes: int, width: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return the `width` most promising sets of 0 to `sizes` users, best first in each size.

    They are masks (sizes+1, width, K), with estimates of their rates in nats (sizes+1, width),
    which are −inf where there are fewer sets. A beam search adds one user at a time, at a cost
    of O(width · sizes · K · (sizes + width)). A user adds about ln(residual²/gain): its own
    zero-forcing rate, less what it takes from the others. Residuals come from a Cholesky factor
    kept with each set.
    """
    K, expected = len(instance.weights), _expected_gram(instance, gram, share)
    members = np.zeros((sizes + 1, width, K), np.bool_)
    scores, keys = np.full((sizes + 1, width), -np.inf), np.zeros((sizes + 1, width), np.int64)
    factor = np.empty((2, width, sizes, K), np.complex128)  # of the parents and their children
    offers, residuals, log_gains = np.empty((width, K)), np.empty((width, K)), np.empty(K)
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
                gain = (instance.weights[k] + 1) * np.log(residual) - log_gains[k]
                offers[s, k] = scores[level, s] + (gain if np.isfinite(gain) else 0.0)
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
                members[level + 1, kept, j] = members[level, s, j] or j == k
                value = expected[j, k]
                for done in range(level):
                    factor[new, kept, done, j] = factor[old, s, done, j]
                    value -= factor[old, s, done, j] * factor[old, s, done, k].conjugate()
                factor[new, kept, level, j] = times(value, 1 / np.sqrt(residuals[s, k]))
            kept += 1
        count = kept
    return members, scores


@internal
def seats(instance: Instance) -> int:
    """Return how many users fit: Nr antennas separate Nr streams, and the echo is one of them."""
    K = len(instance.weights)
    return max(1, min(K, len(instance.direct) - (instance.floors[K] > 0)))


@compiled
def choose_starts(
    instance: Instance, gram: np.ndarray, opening: np.ndarray, most: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return up to `most` starts, best first: the users served (starts, K) and the round (starts).

    `opening` holds window, round_cost, ris_share and overload_cost. A set's handicap is its
    estimate's relative gap to the best, over `window`; each further round on a set adds
    `round_cost`. Starts below a handicap of 1 open. A set with more users than seats loses
    `overload_cost` nats.
    """
    window, round_cost, share, overload = opening[0], opening[1], opening[2], opening[3]
    K, fit = len(instance.weights), seats(instance)
    sizes, width = min(K, len(instance.direct)), max(most // 2, 4)
    members, scores = ranked_sets(instance, gram, share / fit, sizes, width)
    handicaps, top = scores.reshape(scores.size)[width:], -np.inf
    for i in range(len(handicaps)):
        handicaps[i] -= overload if i // width >= fit else 0.0
        top = max(top, handicaps[i])
    for i in range(len(handicaps)):
        handicaps[i] = (top - handicaps[i]) / (window * (abs(top) + 1))
    served, rounds = np.empty((most, K), np.bool_), np.empty(most, np.int64)
    taken, count = np.zeros(len(handicaps), np.int64), 0
    while count < most:
        i = 0
        for other in range(len(handicaps)):
            i = other if handicaps[other] < handicaps[i] else i
        if count and not handicaps[i] < 1:
            break
        for k in range(K):
            served[count, k] = members[1 + i // width, i % width, k]
        rounds[count], count = taken[i], count + 1
        taken[i] += 1
        handicaps[i] += round_cost
    return served[:count], rounds[:count]
