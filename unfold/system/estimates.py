"""What designs give on the true channels, where a problem's channels are estimates."""

from dataclasses import dataclass
from numbers import Real

import numpy as np

from unfold.errors import require
from unfold.system.check import NOT_FINITE, OUTAGE, Designs
from unfold.system.instances import Batch
from unfold.system.problem import Problem, target_floors
from unfold.system.uncertainty import Reception, receive


def as_exact(problem: Batch) -> Batch:
    """Return the instances with their estimates taken for the true channels."""
    return problem.assembled(problem.sizes, problem.variables._replace(csi_nmse=np.zeros(1)))


def stream_floors(problem: Problem) -> np.ndarray:
    """Return the SINR floor of each user, then of each reflector, shape (n, S)."""
    return np.column_stack([np.exp2(problem.min_rate) - 1, target_floors(problem)])


@dataclass(frozen=True)
class Outages:
    """How often the true channels may break a floor. `min_rate_outage` sets the users' apart."""

    outage: float
    min_rate_outage: float | None = None

    def __post_init__(self) -> None:
        for name, chance in vars(self).items():
            if name == "outage" or chance is not None:
                require(
                    isinstance(chance, Real) and 0 < float(chance) < 1,
                    f"{name} is {chance}; expected a probability such as 0.05",
                )

    def by_stream(self, problem: Problem) -> dict[int, float]:
        """Return the probability for each stream that has a floor in some instance."""
        of_users, K = self.min_rate_outage or self.outage, problem.sizes.K
        streams = np.flatnonzero(stream_floors(problem).any(0)).tolist()
        return {j: of_users if j < K else self.outage for j in streams}


def adapt_filters(
    problem: Problem, reception: Reception, filters: np.ndarray, outages: Outages
) -> None:
    """Move the filters (n, S, Nr) one step toward the best under the errors.

    A target's lowers the power that its floor needs. Any other takes the errors as noise, which is
    best for the rate, unless a user's floor is then missed too often.
    """
    floors, chances = stream_floors(problem), outages.by_stream(problem)
    for j, (floor, u) in enumerate(zip(floors.T, filters.swapaxes(0, 1), strict=True)):
        plain = reception.next_filter(j, u, 0 * floor)
        if j not in chances:
            u[:] = plain
            continue
        steep = reception.next_filter(j, u, reception.link(j, u, floor, chances[j]).steepness)
        choices = np.array([plain, u, steep])
        needs = np.array([reception.link(j, x, floor, chances[j]).shortfall for x in choices])
        needs[0, (needs[0] <= 1) & (j < reception.users)] = 0
        u[:] = choices[np.nan_to_num(needs, nan=np.inf).argmin(0), range(len(u))]


def shortfalls(problem: Problem, designs: Designs, outages: Outages) -> np.ndarray:
    """Return the factor (n, S) by which each stream's power must grow to meet its outage."""
    floors, chances = stream_floors(problem), outages.by_stream(problem)
    return receive(problem, designs).shortfalls(designs.filters, floors, chances)


def flag_outages(problem: Problem, designs: Designs, outages: Outages) -> None:
    """Flag the checked designs that would miss a floor more often than they may."""
    missed = ~(shortfalls(problem, designs, outages) <= 1)
    designs.misses[missed] |= OUTAGE
    designs.faults[missed.any(1)] |= OUTAGE
    designs.sum_rate[designs.faults != 0] = 0.0


def expect(problem: Problem, designs: Designs) -> None:
    """Replace the rates and the echoes' SINRs by their means over the true channels."""
    reception, K = receive(problem, designs), problem.sizes.K
    leaks = map(reception.leak, designs.filters.swapaxes(0, 1))
    means = np.array([leak.means(j, problem.noise_power) for j, leak in enumerate(leaks)])
    broken = ~np.isfinite(means).all((0, 1))
    designs.faults[broken] |= NOT_FINITE
    nats, sinrs = np.where(broken, 0, means).transpose(1, 2, 0)
    designs.rates[:], designs.echo_sinrs[:] = nats[:, :K] / np.log(2), sinrs[:, K:]
    designs.sum_rate[:] = (problem.weights * designs.rates).sum(1) * (designs.faults == 0)
