"""Runs the studies behind the figures, keeps their data, and draws them."""

import json
import logging
from collections.abc import Callable
from dataclasses import asdict, replace
from pathlib import Path

from unfold.errors import require
from unfold.evaluation import tables
from unfold.evaluation.page import write_json, write_report
from unfold.evaluation.timing import machine
from unfold.io.charts import Chart, Curve
from unfold.nn.model import COMPILED, load_model
from unfold.runtime.atomic import write_text
from unfold.studies import beams, mobility, paper_figures, scenarios, tradeoffs
from unfold.studies.context import FigureContext, FigureSettings, Study
from unfold.studies.result_keys import result_key

log = logging.getLogger(__name__)
STUDIES: dict[str, Callable[[FigureContext], Study]] = {
    "layout": paper_figures.layout,
    "convergence": paper_figures.convergence,
    "M": paper_figures.surface_size,
    "si": paper_figures.self_interference,
    "radar_floor": tradeoffs.radar_floor,
    "min_rate": tradeoffs.minimum_rates,
    "phase_bits": tradeoffs.few_bits,
    "csi_nmse": tradeoffs.channel_errors,
    "scenarios": scenarios.named_scenarios,
    "sensing": scenarios.sensing,
    "hidden_target": scenarios.hidden_target,
    "beams": beams.several_beams,
    "speed": mobility.moving_users,
}
_NO_EFFECT_ON_DATA = ("output", "only", "style", "cache", "model_file")


def _identity(context: FigureContext, study: str) -> str:
    """Return a hash of everything that a study's data depends on."""
    settings = {k: v for k, v in asdict(context.settings).items() if k not in _NO_EFFECT_ON_DATA}
    used = replace(context.settings, only=[study]).scenario_names()
    named = [asdict(context.named[name]) for name in used]
    shipped = [result_key(__name__, None, load_model(name)) for name in COMPILED]
    return result_key(__name__, [settings, named, shipped], context.model)


def _stored(path: Path, identity: str) -> Study | None:
    """Return a study from its file, unless that is missing, damaged or out of date."""
    try:
        data = json.loads(path.read_text("utf-8"))
        charts = [
            Chart(**chart | {"curves": [Curve(**curve) for curve in chart["curves"]]})
            for chart in data["charts"]
        ]
        return Study(charts, data["findings"]) if data["identity"] == identity else None
    except (OSError, ValueError, KeyError, TypeError):
        return None


def make_figures(settings: FigureSettings) -> None:
    """Write the figures, the table of claims and a page with both."""
    names = settings.only or list(STUDIES)
    for name in names:
        require(name in STUDIES, f"only has {name}; expected some of {', '.join(STUDIES)}")
    require(settings.cache.shard is None, "cache.shard works with train, generate and evaluate")
    context, folder = FigureContext(settings), Path(settings.output)
    charts, rows = [], [["claim", "verdict", "measured"]]
    for number, name in enumerate(names, 1):
        path, identity = folder / "data" / f"{name}.json", _identity(context, name)
        study = _stored(path, identity)
        log.info("[%d/%d] %s%s", number, len(names), name, " (from stored data)" * bool(study))
        if study is None:
            study = STUDIES[name](context)
            write_json(path, {"identity": identity, **asdict(study)})
        charts += study.charts
        rows += study.findings
    note = (
        f"{settings.draws} test draws per point ({settings.outage_draws} for channel errors), seed "
        f"{settings.seed}. Bands are 95% intervals of the mean, unless a caption says otherwise; "
        "verdicts use paired differences. The paper's claims are judged on `exact`."
    )
    provenance = {"machine": machine(), "settings": asdict(settings)}
    write_text(folder / "claims.md", tables.markdown(rows))
    write_report(folder, "Figures", [note], rows, charts, settings.style, provenance)
    for claim, verdict, measured in rows[1:]:
        print(f"{claim}: {verdict}\n    {measured}")
    print(f"figures: {folder / 'report.html'}")
