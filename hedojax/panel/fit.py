"""`connect_the_dots`: the buyer-panel method, and Hansen's extension of it."""

import numpy as np

from hedojax.arguments import explains_calls
from hedojax.data.files.table import Table
from hedojax.data.names import among
from hedojax.errors import IdentificationWarning, OptionError, argument, check_option, warn
from hedojax.panel.dots import Dots
from hedojax.panel.purchases import PanelColumns, Purchases
from hedojax.panel.regressions import Segmentation
from hedojax.panel.result import DotsFit
from hedojax.panel.state import BuyerPanel
from hedojax.prices.interface import FirstStage, check_first_stage
from hedojax.refusals import Allow, overrulable
from hedojax.runtime.precision import float64
from hedojax.runtime.progress import shows_progress


@explains_calls
@overrulable
@float64
@shows_progress("Connecting the dots")
def connect_the_dots(
    data: Table,
    prices: FirstStage,
    *,
    buyer: str,
    time: str,
    adjust: str | None = None,
    amenity: str | None = None,
    terms: str | None = None,
    time_effects: str = "period",
    counterfactual: str = "residual",
    trim: tuple[float, float] | None = None,
    purchase: str = "first",
    allow: Allow = (),
) -> DotsFit:
    """Recover each household's own MWTP curve from its purchases under different prices.

    Two purchases give a line through both; more give a least-squares line.

    Args:
        data: one row a purchase, in any order. It is never changed.
        prices: the first stage, for one amenity.
        buyer: the column that identifies the household.
        time: a column of years or dates.
        adjust: time-varying attributes, such as ``"C(children) + income"``. Hansen's method then
            moves later purchases back to the attributes of the first.
        amenity: the amenity's column. Needed only with `known_prices`.
        terms: more terms with a coefficient for each household, each needing one more purchase:
            ``"I(ozone**2)"``, ``"income"`` or ``"income + ozone:income"``.
        time_effects: ``"period"`` effects or a linear ``"trend"``, in the segmentation equation
            and in ``rosen()``.
        counterfactual: keep each purchase's ``"residual"`` when moving it, or use the level
            ``"predicted"`` by the segmentation equation, as Hansen does.
        trim: percentiles of the slope to keep, such as ``(1, 99)``.
        purchase: measure elasticity and welfare at the ``"first"`` or the ``"last"`` purchase.
        allow: the kinds of refusal to overrule, as their messages name them.
    """
    check_first_stage(prices)
    check_option("time_effects", time_effects, ["period", "trend"])
    check_option("counterfactual", counterfactual, ["residual", "predicted"])
    check_option("purchase", purchase, ["first", "last"])
    is_pair = np.asarray(trim).shape == (2,) and np.asarray(trim).dtype.kind in "iuf"
    if trim is not None and not (is_pair and 0 <= trim[0] < trim[1] <= 100):
        raise OptionError(f"{argument('trim', trim)} must be two percentiles, such as (1, 99).")
    names = {*prices.amenities, *([among(amenity, prices.amenities)] if amenity else [])}
    if len(names) != 1:
        raise OptionError(
            "connect_the_dots needs a first stage for exactly one amenity. With known_prices, "
            f"name its column: {argument('amenity', 'ozone')}."
        )
    purchases = Purchases(data, prices, PanelColumns(names.pop(), buyer, time), terms, adjust)
    purchases.sample.warn_of_dropped()
    trend = time_effects == "trend"
    segmentation = None
    if purchases.attributes:
        segmentation = Segmentation(purchases, trend, counterfactual == "predicted")
    dots = Dots(purchases, prices, segmentation, None if trim is None else tuple(trim))
    fit = DotsFit(BuyerPanel(dots, prices, purchase, trend))
    if not fit.counts["ok"]:
        warn(
            f"No household has a usable curve: {fit.counts[fit.counts > 0].to_dict()}. Each needs "
            "purchases at different levels, in markets whose gradients differ.",
            IdentificationWarning,
        )
    return fit
