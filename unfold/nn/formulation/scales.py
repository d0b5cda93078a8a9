"""Taking the units out of a formulation, from its values at a few probing points."""

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from unfold.errors import require
from unfold.nn.formulation.constants import CLIMB, LARGEST, SMALLEST
from unfold.nn.formulation.draws import plain_starts
from unfold.nn.formulation.probing import probed
from unfold.nn.formulation.rows import Rows
from unfold.system.formulation.batch import TOLERANCE, FormulationBatch, Tensors, Values
from unfold.system.formulation.coordinates import Coordinates
from unfold.system.formulation.dialect import FAIR, LEAKING
from unfold.system.formulation.trials import in_chunks, sensitivities

_PROBES = (0, 1, 2, 6)  # ranks of starts, which differ in their powers and in what is on
_FINE = 1e-12  # a scale this far below a quantity makes `logarithm` a true logarithm
_THROUGH_ZERO = 1e-3  # one this far below a bound is a logarithm near it, and lets a value pass 0
_LOOSE = 1e-4  # while branches compete, an equality may miss by this share of its scale
_RUNGS, _FIRST_RUNG = 14, 6.0  # of the ladder of powers; the first is this far below the budget
_LOWERED = {  # how far below the budget the function is tried, in ln, its softness, and the probe
    "fair": ([0.0], FAIR, 0),
    "leaking": ([0.0], LEAKING, 0),
    "clamped": ([0.0], LEAKING - 1e-12, 0),
    "faint": ([45.0], 0.0, 1),
    "silent": ([60.0], 0.0, 0),
    "ladder": ((_FIRST_RUNG + CLIMB * torch.arange(_RUNGS)).tolist(), LEAKING, 0),
}
_LOWERED_ROWS = torch.tensor(
    [(drop, *rest) for drops, *rest in _LOWERED.values() for drop in drops], dtype=torch.float64
).T


def _keeps_sign(samples: Tensor) -> Tensor:
    return samples.sign().mean(1).abs() == 1


def _unit(samples: Tensor, near_zero: Tensor | float) -> Tensor:
    """Return the scale of quantities with these samples along axis 1.

    One that keeps its sign is measured by its logarithm. Else it is a share of the least size.
    """
    sizes = samples.abs().clamp_max(LARGEST)
    least = sizes.masked_fill(sizes == 0, torch.inf).amin(1).nan_to_num(posinf=1.0)
    return (least * torch.where(_keeps_sign(samples), _FINE, near_zero)).clamp_min(SMALLEST)


def _depth(ladder: Tensor) -> Tensor:
    """Return how far below the budget the noise begins to dominate, from the ladder's quantities.

    There the slope of one of them against the power changes, on logarithmic axes.
    """
    C = ladder.shape[2] // 2
    levels = torch.cat([ladder, ladder[..., 1 : 1 + C] - ladder[..., 1 + C :]], 2).abs().log()
    slopes = levels.diff(dim=1).abs().nan_to_num(0, 0, 0).clamp_max(CLIMB)
    changes = (slopes - slopes[:, :1]).abs()
    knees = changes >= (0.45 * changes.amax(1, keepdim=True)).clamp_min(0.1)
    rung = knees.double().argmax(1).amax(1)
    return torch.where(rung > 0, _FIRST_RUNG + CLIMB * rung.double(), _FIRST_RUNG - CLIMB)


def _lowered(evaluate: Callable[..., Values], z: Tensor, powers: Tensor) -> Tensors:
    """Return the quantities (n, drops, 1 + 2 C) of `_LOWERED`, at probes z with less `powers`."""
    (drops, softness, probe), n = _LOWERED_ROWS.to(z), len(powers)
    owners = torch.arange(n, device=z.device).repeat_interleave(len(drops))
    points = (z[probe.long()] - drops[:, None] * powers[:, None]).flatten(0, 1)
    with torch.no_grad():
        found = evaluate(owners, points, softness.repeat(n)).quantities().unflatten(0, (n, -1))
    return dict(zip(_LOWERED, found.split([len(x) for x, *_ in _LOWERED.values()], 1), strict=True))


def _offered(batch: FormulationBatch, layout: Coordinates, z: Tensor) -> Tensor:
    """Return the formulation's starts (n, starts, z), which take what they leave out from z."""
    starts = batch.starts()
    points = z.repeat(len(batch), len(starts), 1)
    for number, start in enumerate(starts):
        for name, x in start.items():
            points[:, number, layout.places[name]] = layout.sets[name].encode(x, batch.limits[name])
    return points


def prepare(batch: FormulationBatch, first: int = 0, threads: int | None = None) -> Rows:
    """Return the instances with their scales, once their code has passed the checks.

    `first` is the number of the first instance, for messages. With `threads`, the function is
    compiled if it can be.
    """
    layout = Coordinates(batch)
    probes = plain_starts(layout, _PROBES, 0)
    found, compiled = probed(batch, layout, probes, first, threads)
    objective, values, bounds = found = found.by_instance(len(batch))

    powers, evaluate = layout.powers(batch), compiled or in_chunks(batch, layout, splits=True)
    lowered = _lowered(evaluate, probes, powers)

    # A bound of 0 has no scale. In S − γ (I + σ²) ≥ 0, what remains when nothing is sent has,
    # unless that depends on the rest of the design.
    faint, silent = (lowered[name][:, 0, 1 : 1 + values.shape[2]] for name in ("faint", "silent"))
    at_zero, equalities = (bounds == 0).all(1), found.equalities()
    origins = silent.where(at_zero & ((faint - silent).abs() < 0.01 * silent.abs()), 0)
    at_zero &= origins == 0
    samples = torch.cat([values, bounds], 1) - origins[:, None]
    units = _unit(samples, torch.where(_keeps_sign(samples[:, len(probes) :]), _THROUGH_ZERO, 0.5))
    units = torch.where(equalities & at_zero, values.abs().amax(1).clamp_min(SMALLEST), units)
    return Rows(
        batch=batch,
        layout=layout,
        unit=_unit(objective, 0.5),
        units=units,
        origins=origins,
        equalities=equalities,
        room=TOLERANCE / 2 * (~batch.exact_bounds()).to(units).expand_as(units),
        leeway=_LOOSE * torch.hypot(bounds[:, 0] - origins, units).detach() * equalities,
        spacings=layout.spacings(batch),
        powers=powers | layout.columns,
        depth=_depth(lowered["ladder"]),
        has_rates=(lowered["fair"] != lowered["leaking"])[:, 0, 0],
        leaks=~torch.isclose(lowered["clamped"], lowered["leaking"], 1e-6, 0).all((1, 2)),
        offered=_offered(batch, layout, probes[0]),
        compiled=compiled,
    )


def refuse_separate_points(rows: Rows) -> None:
    """Refuse a set whose projection jumps between points, since no gradient leads through it."""
    for name, one in ((k, x) for k, x in rows.layout.sets.items() if x.has_edges):
        z = rows.layout.random(torch.Generator().manual_seed(0))
        scales = z.new_tensor([1, -1, 1 + 1e-6, -1 - 1e-6, 1e-3, -1e-3, 1.001e-3, -1.001e-3])
        limits = tuple(x[:1].expand(len(scales), *x.shape[1:]) for x in rows.batch.limits[name])
        x = one.decode(scales[:, None] * z[rows.layout.places[name]], limits).reshape(2, 2, 2, -1)
        require(
            (x[:, 0] != x[:, 1]).any() or (x == x[0, 0, 0]).all(),
            f"the set of {name} consists of separate points, and this method follows gradients; "
            "use Phases with bits, or a set that joins the points",
        )


def tightened(rows: Rows, z: Tensor) -> Rows:
    """Return the rows with their equalities as strict as the final check has them near z."""
    if not rows.equalities.any():
        return rows
    z = rows.encode(rows.decode(z.detach()))  # as the check does: a short direction turns fast
    slopes, _ = sensitivities(rows.values, rows.layout, z)
    bounds = rows.values(torch.arange(len(z), device=z.device), z).bounds
    at_zero = rows.equalities & ((bounds == 0) | (rows.room == 0)) & (slopes > 0)
    units = slopes.where(at_zero & (bounds == 0) & (rows.origins == 0), rows.units)
    return replace(rows, units=units, leeway=TOLERANCE / 4 * slopes * at_zero)
