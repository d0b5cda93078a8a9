"""The channel samples from which networks for pilots learn."""

from torch import Tensor

from unfold.data.sources import Dataset, Source, SourceSettings
from unfold.errors import InputError, require
from unfold.nn.pilots import cascades
from unfold.system.downlink import Downlink
from unfold.system.pilots import known_part
from unfold.system.problem import Problem

_USERS, _MOST_ENTRIES = 24000, 2**26  # the samples by default, unless they have more entries
_FEWEST_DRAWS, VALIDATED = 40, 512


class Samples:
    """The true instances that networks for pilots learn from, and those that they validate on."""

    def __init__(self, source: Source, draws: int | None, seed: int) -> None:
        source = source.whole() if isinstance(source, Dataset) else source

        def drawn(count: int, split: str) -> Problem | Downlink:
            found = source.draw(count, seed, split)
            if not (isinstance(found, Problem | Downlink) and found.sizes.M):
                raise InputError("pilots train on a Problem or a Downlink with a surface")
            return found

        one = drawn(1, "train")
        known_part(one)  # refuses what cannot be sounded
        self.M, self.K, self.N = one.sizes.M, one.sizes.K, one.uplink.sizes.Nr
        draws = draws or min(_USERS // self.K, _MOST_ENTRIES // cascades.vectors(one).numel())
        self.train = drawn(draws, "train")
        self.held_out = drawn(max(draws // 8, min(draws // 2, VALIDATED)), "validation")
        require(
            len(self.train) >= _FEWEST_DRAWS and len(self.held_out),
            f"{len(self.train)} instances are left to train on, and {len(self.held_out)} to "
            f"validate on; pilots need {_FEWEST_DRAWS} or more, and thousands to do well",
        )
        require(
            self.train.sizes[1:] == self.held_out.sizes[1:] == one.sizes[1:],
            "the source's sizes vary; pilots learn one site, with one surface and one array",
        )
        self.x, self.files = cascades.vectors(self.train), getattr(source, "files", [])
        require(self.x[..., self.N :].any(), "the samples have no path through the surface")

    @classmethod
    def of(cls, settings: SourceSettings, draws: int | None) -> "Samples":
        """Return those of a command's file or scenario."""
        return cls(Dataset(settings.read()) if settings.input else settings, draws, settings.seed)

    def cascades_of(self, truth: Problem | Downlink) -> Tensor:
        """Return the true cascades of some instances."""
        return cascades.as_cascades(cascades.vectors(truth), cascades.known_hop(truth), self.N)
