"""`unfold trace`."""

from dataclasses import dataclass

from omegaconf import DictConfig

from unfold.cli.outputs import check_output
from unfold.data.tracing import Site, trace
from unfold.io.settings import checked


@dataclass(kw_only=True)
class TraceSettings(Site):
    """The keys of conf/trace.yaml."""

    output: str | None
    mat_version: str | None


def run(config: DictConfig, overrides: list[str]) -> int:
    """Trace a scene into a problem file."""
    settings = checked(TraceSettings, config)
    output = check_output(settings.output, settings.mat_version)
    problem = trace(settings)
    problem.save(output, settings.mat_version)
    print(f"{problem}\nsaved {output}")
    return 0
