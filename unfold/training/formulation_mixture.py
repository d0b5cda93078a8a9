"""The instances on which the shipped model for formulations is trained."""

import numpy as np

from unfold.data.drawing import MIXTURE, generator
from unfold.data.scenario import Scenario
from unfold.formulations import SHIPPED
from unfold.system.formulation.problem import FormulationProblem

UNSEEN = ("proportional_fairness", "lossy_surface", "multi_antenna_users", "beampattern")
_SEEN = [name for name in SHIPPED if name not in UNSEEN]


class FormulationMixture:
    """A source whose batches take the formulations in turn, each in a random scenario.

    It leaves out those of `UNSEEN`, so that they can show how the model does on a new problem.
    """

    def draw(
        self, count: int, seed: int = 0, split: str = "test", batch: int = 0
    ) -> FormulationProblem:
        """Return `count` instances of one formulation and size; see `Source`."""
        name, random = _SEEN[batch % len(_SEEN)], generator(seed, split, batch, MIXTURE)
        antennas, uplink = int(random.integers(3, 7)), "h_T" in SHIPPED[name].axes
        users = int(random.integers(2, antennas + 1))
        if name in ("sum_rate", "downlink_sum_rate", "subcarriers", "power_control"):
            users *= int(random.integers(1, 3))  # a sum rate may leave some users unserved
        M = random.integers(4, 13) if name == "beyond_diagonal" else 2 ** random.uniform(3, 6)
        scenario = Scenario(
            M=int(M),
            K=users,
            Nt=antennas,
            Nr=antennas,
            P_BS_dBm=random.uniform(28, 36) if uplink else random.uniform(30, 70),
            P_U_dBm=random.uniform(18, 45 if name == "power_control" else 30),
            direct_blockage_dB=float(np.maximum(random.uniform(-10, 10), 0)),
            bs_ris_gain_dB=random.uniform(0, 12),
            si_dB=random.uniform(-115, -90),
        )
        return SHIPPED[name]().source(scenario).draw(count, seed, split, batch)
