"""Who gains, by where they live."""

from typing import NamedTuple

import numpy as np

from hedojax.data.locations import Coordinates, CoordinatesOption, drop_failed_geocodes
from hedojax.data.sample import Sample
from hedojax.data.stored.disclosure import FEWEST
from hedojax.report import figures, maps


class ValueMap(NamedTuple):
    """The homes that have a value and a location, ready to draw."""

    homes: maps.Homes
    label: str

    @classmethod
    def read(
        cls,
        sample: Sample,
        each: np.ndarray,
        weights: np.ndarray,
        coordinates: CoordinatesOption,
        unit: str | None,
        annualize: float | None,
    ) -> "ValueMap":
        """``each`` and ``weights`` have an entry for every row of the ``sample``."""
        sample = sample.branch()
        located = Coordinates.of(coordinates, unit, sample.frame).read(sample)
        drop_failed_geocodes(sample, located)
        sample.drop(~np.isfinite(each), "no finite value")
        sample.warn_of_dropped()
        x, y, degrees = located.at(sample.keep)
        if degrees:
            x, y = maps.flattened(x, y)
        homes = maps.Homes(x, y, each[sample.keep], weights[sample.keep])
        return cls(homes, f"Value to each household ({figures.money(annualize)})")

    def draw(self, ax: figures.Canvas) -> figures.Drawn:
        return maps.draw(figures.panels(ax)[0], self.homes, self.label)

    def draw_for_sending(self, ax: figures.Canvas) -> figures.Drawn:
        """Draw only means over several homes, so that none can be picked out."""
        return maps.draw(figures.panels(ax)[0], self.homes, self.label, FEWEST)
