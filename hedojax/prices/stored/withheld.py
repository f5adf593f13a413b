"""Take out of a first stage's record whatever would give away the prices of a few sales."""

import numpy as np

from hedojax.data.stored.archive import Record
from hedojax.data.stored.disclosure import (
    FEWEST,
    ThinDirections,
    in_small_cells,
    refuse_to_reveal,
    widened,
    withhold_rare_labels,
)
from hedojax.data.stored.tables import labels_record
from hedojax.prices.flexible.neighbourhoods import NEIGHBOURHOOD
from hedojax.prices.result import PriceFit
from hedojax.prices.stored.record import across_record

_NOWHERE = 1e9  # km: a centre that no home is nearest to


def withhold(prices: PriceFit, at: str | None, record: Record, errors: list[Record]) -> None:
    """Edit the ``record`` of these prices, and any of their ``errors``, in place.

    Every home that the record can still price keeps its value, ``at`` that price or their own.
    """
    spec = prices.spec
    sample = prices.sales.sample.branch()
    markets = sample.groups(prices.market_columns)
    if np.bincount(markets.used(sample.keep).codes[sample.keep]).min() < FEWEST:
        refuse_to_reveal("A market's price function", "sales")
    evaluated = spec.evaluated(sample)
    withhold_rare_labels(record["design"], evaluated, sample.keep)
    record["columns sold"] = {name: widened(ends) for name, ends in record["columns sold"].items()}
    if prices.reader.interacts and in_small_cells(spec.design, evaluated).any():
        refuse_to_reveal("One of the categories that the module sees", "sales")

    small = [_small_levels(prices, m) for m in range(len(spec.rows))]
    for m, regression in enumerate(record["regressions"]):
        regression["sold"] = widened(regression["sold"])
        # Each of these has the controls' coefficients and the effects, along its last axis.
        holders = [(regression["numbers"], "controls")]
        if errors:
            holders.append((errors[m]["loadings"], "controls"))
        if "flexible" in regression:
            house = regression["flexible"]["house"]
            house["low"], house["high"] = widened(np.array([house["low"], house["high"]]))
            holders.append((house, "coef"))
        if not prices.reader.interacts:
            _withhold_controls(prices, m, prices.thin_directions[m], regression, holders)
        # The room for further levels holds the mean effect, from which the rest could be taken.
        hidden = ~_among_effects(prices, [~mask for mask in small[m]])
        for holder, _ in holders:
            holder["effects"] = np.where(hidden, 0, holder["effects"])
        if "typical" not in (at, prices.at) and spec.outcome.power is None:  # it has that mean too
            regression["numbers"]["typical rest"] = 0 * regression["numbers"]["typical rest"]
        if errors and (own := errors[m]["effects"]):
            own |= {name: np.where(hidden, 0, own[name]) for name in ("variance", "share")}
    _withhold_levels(prices, record, small)


def _small_levels(prices: PriceFit, m: int) -> list[np.ndarray]:
    """Return a mask over market ``m``'s levels of each set of effects: those to withhold.

    They have too few sales. A sale that is fitted exactly also takes its smallest level with it,
    unless a withheld coefficient hides it already.
    """
    spec = prices.spec
    rows = spec.rows[m]
    effects = spec.sales[m].effects
    sets = (
        [np.asarray(one)[: len(rows)] for one in effects.codes[: len(spec.effects)]]
        if effects
        else []
    )
    counts = [np.bincount(codes) for codes in sets]
    if any(spec.effects) and not prices.reader.interacts:
        exposed = prices.exposed[rows] & ~np.isin(rows, prices.thin_directions[m].rows)
        smallest = np.argmin([one[codes] for one, codes in zip(counts, sets, strict=True)], axis=0)
        for i, codes in enumerate(sets):
            counts[i][codes[exposed & (smallest == i)]] = 0
    return [count < FEWEST for count in counts]


def _among_effects(prices: PriceFit, masks: list[np.ndarray]) -> np.ndarray:
    """Return one mask over a price function's padded effects and slopes, from one for each set."""
    coding = prices.reader.coding
    sets = [*range(len(masks)), *coding.owners]
    padded = [np.pad(masks[i], (0, coding.sizes[i] - len(masks[i]))) for i in sets]
    return np.concatenate([np.zeros(0, bool), *padded])


def _withhold_controls(
    prices: PriceFit,
    m: int,
    thin: ThinDirections,
    record: Record,
    holders: list[tuple[Record, str]],
) -> None:
    """Move the coefficients to zero along each direction, and mark the houses that this touches."""
    spec = prices.spec
    if thin.columns[len(spec.controls) :].any():
        refuse_to_reveal(f"One of the amenity's coefficients{spec.where(m)}", "sales")
    if not thin.columns.any():
        return
    levels = [np.full(len(own), i == 0) for i, own in enumerate(spec.coding.present[m])]
    has_constant = _among_effects(prices, levels)
    has_constant[sum(spec.coding.sizes) :] = False
    for holder, name in holders:
        k = holder[name].shape[-1]
        along = holder[name] @ thin.readings[:, :k].T
        holder[name] = holder[name] - along @ thin.moves[:, :k]
        holder["effects"] = holder["effects"] - (along @ thin.constant)[..., None] * has_constant
    mix = np.random.default_rng(0).uniform(1, 2, len(thin.moves))
    direction = record.setdefault("undetermined", {"coef": 0, "effects": 0, "unit": thin.unit})
    direction["coef"] = direction["coef"] + mix @ thin.moves * thin.columns
    direction["effects"] = direction["effects"] + mix @ thin.constant * has_constant


def _withhold_levels(prices: PriceFit, record: Record, small: list[list[np.ndarray]]) -> None:
    """Forget the labels of those levels, so that no house is found in them."""
    coding = prices.reader.coding
    saved = record["effects"]
    saved["fewest"] = FEWEST
    for i, levels in enumerate(coding.levels):
        each = [(present[i], own[i]) for present, own in zip(coding.present, small, strict=True)]
        shown = np.unique(np.concatenate([present[~hidden] for present, hidden in each]))
        saved["levels"][i] = labels_record(levels[shown])
        if (across := prices.reader.across) and coding.names[i] == (across.segment,):
            known = across.cells.get_level_values(0).isin(levels[shown])
            across = across._replace(cells=across.cells[known], scale=across.scale[known])
            record["across"] = across_record(across)
        for m, (present, hidden) in enumerate(each):
            unmatched = -2 - np.arange(len(present))  # distinct, and not the -1 of a missing label
            saved["present"][m][i] = np.where(hidden, unmatched, np.searchsorted(shown, present))
    saved["centres"] = [
        [np.where(own[i], 0, means) for i, means in zip(coding.owners, centres, strict=True)]
        for own, centres in zip(small, coding.centres, strict=True)
    ]
    if located := prices.reader.neighbourhoods:
        labels = prices.sales.sample.values(NEIGHBOURHOOD)[prices.sales.sample.keep].astype(int)
        centres = np.concatenate(located.centres)
        centres[np.bincount(labels[labels >= 0], minlength=len(centres)) < FEWEST] = _NOWHERE
        ends = np.cumsum([len(own) for own in located.centres])
        record["neighbourhoods"] = located._replace(centres=np.split(centres, ends[:-1]))
