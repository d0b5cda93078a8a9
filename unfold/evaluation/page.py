"""Writing results: one HTML page, and the same content as files for a paper."""

import base64
import json
from collections.abc import Mapping
from pathlib import Path

import jinja2
import yaml

from unfold.evaluation.tables import Rows
from unfold.io import charts
from unfold.io.charts import Chart, Style
from unfold.io.formats.containers import FORMAT_VERSION
from unfold.runtime.atomic import write_text
from unfold.runtime.progress import progress


def write_json(path: Path, content: Mapping[str, object]) -> None:
    """Write strict JSON with a format version."""
    text = json.dumps({"format_version": FORMAT_VERSION, **content}, indent=1, default=list)
    plain = json.loads(text, parse_constant=str)  # a limit of -inf dB is no JSON number
    write_text(path, json.dumps(plain, indent=1) + "\n")


def write_report(
    folder: Path,
    title: str,
    notes: list[str],
    rows: Rows,
    figures: list[Chart],
    style: Style,
    provenance: Mapping[str, object],
) -> None:
    """Write `report.html`, and each figure under `figures/`."""
    pictures = []
    with progress("drawing", len(figures), "figure") as bar:
        for chart in figures:
            charts.save(chart, folder / "figures", style)
            image = (folder / "figures" / f"{chart.name}.png").read_bytes()
            pictures.append((chart, base64.b64encode(image).decode()))
            bar.update()
    sections = {
        name: yaml.safe_dump(content, sort_keys=False, allow_unicode=True, default_flow_style=None)
        for name, content in provenance.items()
    }
    template = Path(__file__).with_name("page.html").read_text("utf-8")
    page = jinja2.Template(template, autoescape=True).render(
        title=title, notes=notes, rows=rows, pictures=pictures, sections=sections
    )
    write_text(folder / "report.html", page)
