"""Compare a method of your own with ours, and get the report."""

import numpy as np

import unfold


def strongest_user(problem: unfold.Problem) -> unfold.Solution:
    """Serve one user, with every element's reflection aligned to its direct link."""
    rows = np.arange(len(problem))
    user = (np.abs(problem.h_RU) ** 2).sum(1).argmax(1)
    direct, to_ris = problem.h_BU[rows, :, user], problem.h_RU[rows, :, user]
    reflections = np.einsum("nr,nmr,nm->nm", direct.conj(), problem.G_r.conj(), to_ris)
    beam = problem.h_T / np.linalg.norm(problem.h_T, axis=1, keepdims=True)
    return unfold.score(
        problem,
        phi=np.exp(-1j * np.angle(reflections)),
        W=(np.sqrt(problem.P_BS)[:, None] * beam)[..., None],
        q=problem.P_U * np.eye(problem.sizes.K)[user],
    )


problem = unfold.Scenario(M=64).draw(32, seed=1)
methods = {"strongest user": strongest_user, "unfolded": "unfolded", "search": "search"}
report = unfold.evaluate(methods, problem)
print(report)
print(report.save("runs/own_method"))
