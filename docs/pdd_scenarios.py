"""Print the table of results.md that compares `wmmse_pdd` in every named scenario."""

from importlib.resources import files

import numpy as np

import unfold
from unfold.evaluation import statistics, tables
from unfold.nn.model import load_model
from unfold.nn.variants import untrained

DRAWS = 128
METHODS = {
    "untrained": unfold.solver(model=untrained(load_model("wmmse_pdd"))),
    "Algorithm 2": unfold.solver("exact", iterations=8),
}

rows = [["scenario", "`wmmse_pdd`", "its worst", "flagged", *(f"lead over {x}" for x in METHODS)]]
folder = files("unfold.conf") / "scenario"
for name in sorted(path.name.removesuffix(".yaml") for path in folder.iterdir()):
    problem = unfold.named_scenario(name).draw(DRAWS)
    best, ours = (unfold.solver(x)(problem).sum_rate for x in ("unfolded", "wmmse_pdd"))
    solved = best > 0
    row = [f"`{name}`", statistics.share(ours, best).text(1, 100)]
    row += [f"{100 * (ours[solved] / best[solved]).min():.0f}", f"{np.sum(solved & (ours == 0))}"]
    for solve in METHODS.values():
        try:
            lead = ours - solve(problem).sum_rate
            row.append(statistics.mean(lead / best.mean()).text(1, 100))
        except unfold.InputError:  # Algorithm 2 has no minimum rates, and one target
            row.append("")
    rows.append(row)
print(tables.markdown(rows))
