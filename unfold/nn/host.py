"""Rows of `Links` on the host, for the compiled choice of starts and the repair."""

from collections.abc import Iterable, Iterator

from unfold.system.physics.links import Links
from unfold.system.problem import Dimensions
from unfold.system.scaling import Instance


def dimensions_of(links: Links) -> Dimensions:
    """Return the sizes of the instances."""
    (Nr, M), (R, Nt), K = links.reflect.shape[1:], links.h_T.shape[1:], links.weights.shape[1]
    return Dimensions(M, K, Nt, Nr, R, links.inward.shape[1])


def filled(instance: Instance, links: Links, rows: Iterable[int]) -> Iterator[int]:
    """Yield each row, while `instance` holds it."""
    arrays = [field.detach().cpu().resolve_conj().numpy() for field in links]
    for row in rows:
        for field, array in zip(instance, arrays, strict=True):
            field[:] = array[row]
        yield row
