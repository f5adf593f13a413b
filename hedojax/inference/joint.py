"""How buyers and sales depend on each other, for errors through both stages and for draws."""

import functools
from dataclasses import dataclass, replace

import numpy as np

from hedojax.data.sample import Sample
from hedojax.errors import OptionError, argument
from hedojax.inference.dependence import Dependence, Vcov
from hedojax.inference.link import SaleColumns, link_by_content, link_by_id
from hedojax.inference.score_groups import ScoreGroups, summed_meat
from hedojax.inference.scores import Scores


@dataclass(frozen=True)
class SalesTable:
    """The sales behind a first stage.

    Attributes:
        dependence: covers every row of the table.
        inherent: whether it says nothing of the buyers, as when a house's pairs share a sale.
        weights: their column, or one for each row, if the sales have any.
        automatic: whether the clusters were found in the data, and not asked for.
    """

    sample: Sample
    dependence: Dependence
    columns: SaleColumns
    inherent: bool = False
    weights: str | np.ndarray | None = None
    automatic: bool = False

    def as_asked(self) -> "SalesTable":
        """Return the same, without any automatic clusters."""
        robust = Dependence(Vcov("hetero"), counts=self.dependence.counts)
        return replace(self, dependence=robust) if self.automatic else self

    @property
    def clustered_by_choice(self) -> bool:
        """Whether the user said that sales depend on each other, as their buyers then may."""
        return not (self.inherent or self.dependence.independent)


@dataclass(frozen=True)
class JointDependence:
    """Which of some buyers and some sales may be correlated.

    If the sales have the columns that ``vcov`` names, it covers both tables. Otherwise each table
    has its own dependence, and a buyer and her own sale are one observation. Under frequency
    weights their copies pair off one to one, as repeated rows would.

    Attributes:
        buyers, buyer_rows: the buyers' table, and the positions in it that are described.
        counts: frequency weights for every row of that table, if there are any.
        sales, sales_rows: the same for the sales; None and no rows if prices are known.
        link: the column that names a buyer's sale; None to find it by content; False for none.
    """

    vcov: Vcov
    buyers: Sample
    buyer_rows: np.ndarray
    counts: np.ndarray | None
    sales: SalesTable | None
    sales_rows: np.ndarray
    link: str | bool | None

    def __post_init__(self) -> None:
        if not (self.link is None or self.link is False or isinstance(self.link, str)):
            raise OptionError(
                f"{argument('link', self.link)} must be a column of both tables, False or None."
            )

    @functools.cached_property
    def among_buyers(self) -> Dependence:
        among = self.vcov.read(self.buyers, self.counts)[self.buyer_rows]
        among.require_clusters(" among the buyers")
        return among

    @functools.cached_property
    def among_sales(self) -> Dependence:
        if self.sales is None:
            return Dependence(Vcov("hetero"))
        return self.sales.dependence[self.sales_rows]

    @functools.cached_property
    def among_both(self) -> Dependence | None:
        """The buyers followed by the sales, if ``vcov`` covers both tables."""
        columns = self.vcov.columns
        if not self.sales or not columns or any(name not in self.sales.sample for name in columns):
            return None
        return self.among_buyers.stack(self.vcov.read(self.sales.sample)[self.sales_rows])

    @functools.cached_property
    def buyer_of_sale(self) -> np.ndarray:
        """Each sale's position among the buyers, or −1."""
        if self.sales is None or self.link is False:
            return np.full(len(self.sales_rows), -1)
        if isinstance(self.link, str):
            own_sale = link_by_id(self.sales.sample, self.buyers, self.link)
        else:
            own_sale = link_by_content(self.sales.sample, self.buyers, self.sales.columns)
        buyer = np.full(len(self.sales.sample) + 1, -1)  # the last is for buyers with no sale
        buyer[own_sale[self.buyer_rows]] = np.arange(len(self.buyer_rows))
        return buyer[self.sales_rows]

    @property
    def counts_by_table(self) -> tuple[np.ndarray, np.ndarray]:
        """How many buyers, and how many sales, each row stands for."""
        bought, sold = self.among_buyers.counts, self.among_sales.counts
        return (
            np.ones(len(self.buyer_rows)) if bought is None else bought,
            np.ones(len(self.sales_rows)) if sold is None else sold,
        )

    @property
    def overrides_sales(self) -> bool:
        """Whether ``vcov`` covers the sales, but parts some that their own ``vcov`` joins."""
        if not self.sales or self.among_both is None or self.among_sales.independent:
            return False
        own, window = self.among_sales.vcov.window, self.vcov.window
        if own or window:
            return not (own and window and window.cutoff >= own.cutoff)
        instead = self.vcov.read(self.sales.sample)[self.sales_rows]
        return not all(instead.nests(way.codes) for way in self.among_sales.clusters)

    def describe(self) -> str:
        """How the two tables relate, for a summary."""
        if self.among_both is not None:
            return f"Sales and buyers are linked by {' and '.join(self.vcov.columns)}"
        linked = np.count_nonzero(self.buyer_of_sale >= 0)
        buyers = len(self.buyer_rows)
        if not linked:
            text = "Sales and buyers are taken as unrelated samples"
        elif linked == buyers == len(self.sales_rows):
            text = "Sales and buyers are the same sales"
        else:
            how = self.link or "the columns that they share"
            text = f"{linked:,} of {buyers:,} buyers are linked to their own sale, by {how}"
        if not self.among_sales.independent:
            text += f"; the sales are {self.among_sales.vcov}"
        elif not self.among_buyers.independent and linked < len(self.sales_rows):
            text += f"; other sales lack {', '.join(self.vcov.columns)} and count as independent"
        return text

    def score_groups(self) -> list[ScoreGroups]:
        """Of the buyers followed by the sales."""
        bought = len(self.buyer_rows)
        sold = len(self.sales_rows)
        if self.among_both is not None:
            return self.among_both.score_groups(bought + sold)
        each_buyer = np.arange(bought, dtype=np.int32)
        no_buyer = np.full(bought, -1, np.int32)
        own_buyer = self.buyer_of_sale.astype(np.int32)

        def for_both(scale: np.ndarray | None) -> np.ndarray | None:
            return None if scale is None else np.append(np.ones(bought), scale)

        def with_own_sales(buyers: np.ndarray, scale: np.ndarray | None) -> list[ScoreGroups]:
            rows = np.append(buyers, own_buyer)
            score_groups = self.among_buyers.score_groups(bought)
            return [one.of_rows(rows, for_both(scale)) for one in score_groups]

        def of_sales(sales: np.ndarray, scale: np.ndarray | None = None) -> list[ScoreGroups]:
            rows = np.append(no_buyer, sales)
            return [
                one.of_rows(rows, for_both(scale)) for one in self.among_sales.score_groups(sold)
            ]

        every_sale = np.arange(sold, dtype=np.int32)
        linked = own_buyer >= 0
        if not linked.any():
            return with_own_sales(each_buyer, None) + of_sales(every_sale)
        paired = self._paired_share()
        together = with_own_sales(each_buyer, paired)
        if not self.among_sales.independent or (
            paired is not None and self.among_buyers.independent
        ):
            # Pairs of sales follow the sales' dependence, and not their buyers'.
            twice = [one._replace(sign=-one.sign) for one in with_own_sales(no_buyer, paired)]
            return together + twice + of_sales(every_sale)
        if paired is not None:
            return together + of_sales(every_sale, np.sqrt(1 - paired))
        return together if linked.all() else together + of_sales(np.where(linked, -1, every_sale))

    def meat(self, buyers: Scores, sales: Scores) -> np.ndarray:
        """Covariance of the buyers' and the sales' scores, all added up."""
        return summed_meat(self.score_groups(), Scores.concatenate([buyers, sales]))

    def variances(self, scores: np.ndarray) -> np.ndarray:
        """Of each column's sum, for ``scores`` with a row for each buyer and then each sale."""
        return np.diag(summed_meat(self.score_groups(), Scores.dense(scores)))

    def _paired_share(self) -> np.ndarray | None:
        """The share of each sale's copies that have a buyer of their own; None without counts."""
        if self.among_buyers.counts is None and self.among_sales.counts is None:
            return None
        bought, sold = self.counts_by_table
        return np.minimum(np.append(bought, 0)[self.buyer_of_sale], sold) / sold

    def meat_of_sales(self, sales: Scores) -> np.ndarray:
        """`meat`, if the buyers have no scores of their own."""
        if self.among_buyers.independent:
            return self.among_sales.meat(sales)
        sold = len(self.buyer_rows) + np.arange(len(self.sales_rows))
        return summed_meat([groups.of_rows(sold) for groups in self.score_groups()], sales)
