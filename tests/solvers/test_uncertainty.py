import numpy as np
from scipy.optimize import minimize

import unfold
from unfold.solvers.uncertainty import receive

from helpers import drawn


def test_no_other_radar_filter_needs_less_probing_power():
    seen = drawn(2, M=16, csi_nmse=0.003)
    design = unfold.solver()(seen)
    for index in range(2):
        one = design[index].designs
        reception, floor = receive(seen[index], one), seen.Gamma_r[:1]

        def shortfall(parts, reception=reception, floor=floor):
            u = parts.view(complex)[None] / np.linalg.norm(parts)
            return reception.link(seen.sizes.K, u, floor, 0.05).shortfall(floor)[0]

        start = design.u_0[index].view(float)
        assert minimize(shortfall, start).fun > 0.999 * shortfall(start)
