"""What a user chooses about a search, and the maps that follow from it."""

from dataclasses import dataclass

from gwplugins.lisa.data.spectra import LisaData
from gwplugins.lisa.search.maps import CoherentMap, FStatisticMap
from gwplugins.lisa.search.source_prior import SourcePrior
from gwplugins.lisa.search.stacked_map import Lattices, StackedMap, stacked_lattices

_LARGEST_COHERENT_MAP = 1e7
"""Values, which take a twentieth of a second. That is reached near 6 mHz in one year."""
_LARGEST_WIDE_MAP, _WIDE_SPACING = 1e6, 1.3


@dataclass(frozen=True)
class SearchSettings:
    """The ln Bayes factor that a source must exceed, the ``spacing`` of the maps, and whether they may be stacked."""

    threshold: float = 0.0
    spacing: float = 1.0
    stacks: bool = True

    def lattices(self, space: SourcePrior, bins: float) -> Lattices | None:
        """Those of a window's stacked map, or None if its map is coherent."""
        return stacked_lattices(space, bins, self.spacing, _LARGEST_COHERENT_MAP) if self.stacks else None

    def map(
        self, data: LisaData, space: SourcePrior, core: tuple[float, float] | None = None
    ) -> FStatisticMap:
        """The map of a window, which must find even weak sources within ``core``, or everywhere."""
        lattices = self.lattices(space, data.size)
        return StackedMap(data, lattices, core) if lattices else CoherentMap(data, space, self.spacing)


def wide_map(data: LisaData, space: SourcePrior) -> FStatisticMap:
    """A rough map of all the drifts that are followed. Only a source that is loud enough to split needs it."""
    wide = space.widened()
    lattices = stacked_lattices(wide, data.size, _WIDE_SPACING, _LARGEST_WIDE_MAP)
    return StackedMap(data, lattices, (0.0, 0.0)) if lattices else CoherentMap(data, wide, _WIDE_SPACING)
