"""Combine the buyers' and the sales' scores into one covariance."""

from dataclasses import dataclass

import numpy as np

from hedojax.inference.dependence import Dependence
from hedojax.inference.scores import Scores


@dataclass(frozen=True)
class TwoSamples:
    """How errors are correlated within and between the two tables.

    Attributes:
        buyers, sales: dependence within each.
        buyer_of_sale: each sale's position among the buyers, or −1.
        joint: dependence of the buyers followed by the sales, if one ``vcov`` covers both.
    """

    buyers: Dependence
    sales: Dependence
    buyer_of_sale: np.ndarray
    joint: Dependence | None

    @property
    def by_row(self) -> bool:
        """Whether rows are unweighted by counts, and independent but for a buyer and her sale."""
        return all(side.independent and side.counts is None for side in (self.buyers, self.sales))

    def meat(self, buyers: Scores, sales: Scores) -> np.ndarray:
        if self.joint is not None:
            return self.joint.meat(Scores.concatenate([buyers, sales]))
        linked = self.buyer_of_sale >= 0
        if not linked.any():
            return self.buyers.meat(buyers) + self.sales.meat(sales)
        # A buyer and her own sale are one observation.
        own_sale = sales.totals(self.buyer_of_sale, len(buyers))
        together = self.buyers.meat(buyers + own_sale)
        if not self.sales.independent:
            return together - self.buyers.meat(own_sale) + self.sales.meat(sales)
        others = np.flatnonzero(~linked)
        return together + self.sales[others].meat(sales[others])
