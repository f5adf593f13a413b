"""`fit_prices`: the hedonic first stage from a formula."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import jax

from hedojax.arguments import explains_calls
from hedojax.data.files.table import Table
from hedojax.data.formula.context import ContextOption, mentioned
from hedojax.data.formula.parse import parse, parse_terms
from hedojax.data.locations import CoordinatesOption, geometry_of
from hedojax.data.rings import Threshold
from hedojax.data.sample import PerRow, Sample
from hedojax.errors import FormulaError, OptionError, argument, check_option
from hedojax.inference.dependence import ClusterOption, Dependence, Vcov, VcovOption
from hedojax.inference.joint import SalesTable
from hedojax.prices.design.checks import check_design
from hedojax.prices.flexible.fit import FlexibleFit, split_flexible
from hedojax.prices.flexible.neighbourhoods import Place
from hedojax.prices.interface import AT, as_names, check_annualize
from hedojax.prices.kernel.result import SmoothFit
from hedojax.prices.kernel.smoothing import Smoothing
from hedojax.prices.kernel.term import split_smooth
from hedojax.prices.linear.checks import check_formula
from hedojax.prices.linear.estimate import regress
from hedojax.prices.linear.named_effect import find_old_gap
from hedojax.prices.linear.outcome import default_at
from hedojax.prices.linear.regression import LinearRegression
from hedojax.prices.linear.shared_levels import amenity_to_cluster_on, say_clustered
from hedojax.prices.linear.specification import Specification
from hedojax.prices.markets import MarketOption, market_columns, without_thin_markets
from hedojax.prices.module.function import Architecture, PriceModule
from hedojax.prices.module.result import ModuleFit, train
from hedojax.prices.module.training import Training
from hedojax.prices.result import PriceFit
from hedojax.refusals import Allow, overrulable
from hedojax.report.calls import written_call
from hedojax.runtime.optimisers import check_search
from hedojax.runtime.placement import Placement
from hedojax.runtime.precision import float64
from hedojax.runtime.progress import shows_progress

if TYPE_CHECKING:
    import optax


@explains_calls
@overrulable
@float64
@shows_progress("Fitting prices")
def fit_prices(
    formula: str,
    data: Table,
    *,
    amenity: str | Sequence[str],
    market: MarketOption = None,
    annualize: float = 1.0,
    at: str | None = None,
    vcov: VcovOption | None = None,
    weights: PerRow | None = None,
    weights_type: str = "aweights",
    devices: Sequence[jax.Device] | None = None,
    precision: str = "double",
    cluster: ClusterOption = None,
    outcome: str | None = None,
    pooled: bool | None = None,
    context: ContextOption = None,
    model: PriceModule | None = None,
    optimizer: "optax.GradientTransformation | None" = None,
    steps: int | None = None,
    batch_size: int | None = None,
    effect: str | Sequence[str] | None = None,
    coordinates: CoordinatesOption | None = None,
    unit: str | None = None,
    allow: Allow = (),
) -> PriceFit:
    """Estimate the hedonic price function, in each market.

    Args:
        formula: such as ``"log(price) ~ crime + sqft | tract"``. The left side is a price,
            ``log(price)``, ``log(price / sqft)``, ``boxcox(price)`` or ``boxcox(price, 0.5)``. The
            amenity may enter in any differentiable way; as ``flexible(crime)``, whose gradient
            varies freely with its level and with the house; or by kernel regression as
            ``smooth(crime, bandwidth=2.15, degree=1, adaptive=0)``; before maximum likelihood, use
            ``smooth(crime, bandwidth="likelihood")``. Fixed effects follow ``|``, with
            ``tract[year]`` for varying slopes. Instruments come last: ``| crime ~ instrument``.
            Formulas are run as Python code: use only ones that you trust.
        data: one row a sale. It is never changed.
        amenity: the amenity's column, or a list of them. One that holds two names is read as 0
            and 1: yes and no as such, and others in their sorted order. Rings may be an ordered
            category, or a term such as ``"I(km < 1)"``.
        market: the column that defines markets, such as ``"year"`` or ``"yearquarter(date)"``, or
            a list of them. Each market has its own regression, unless they are ``pooled``.
        annualize: yearly rent per unit of sale price; the papers use 0.05.
        at: with a log price, the price that turns the slope into money. The default,
            ``"smeared"``, is each house's fitted price times its market's mean of exp(residual)
            (Duan 1983), so that on average it is the price paid. The others are her ``"fitted"``
            or ``"observed"`` price, and that of the market's ``"typical"`` house. With
            ``boxcox()`` the default is ``"fitted"``.
        vcov: ``"iid"``, ``"hetero"``, ``{"CRV1": "tract"}``, ``{"CRV1": "tract+month"}``, or
            ``{"conley": {"lat": "lat", "lon": "lon", "cutoff": 2}}`` with the cutoff in km. By
            default ``"hetero"``, or clusters of sales that share a level of the amenity, if those
            are alike.
        weights: a column name, or one non-negative number a row.
        weights_type: ``"aweights"``, or ``"fweights"`` if a row stands for that many sales. Only
            the standard errors differ.
        devices: JAX devices to split each market's rows over. ``smooth()`` deals out whole markets.
        precision: ``"double"``, or ``"mixed"`` for float32 rows with float64 sums and solves.
        cluster: ``"tract"`` or ``["tract", "month"]``, in place of ``vcov``.
        outcome: ``"log"`` if the price's column holds natural logs. ``"level"`` says that it does
            not, if its values look as if it might.
        pooled: whether the markets share one regression. By default, and with no ``market``,
            categories are pooled markets if each has its own gradient and its own intercept, as in
            ``crime:C(year) | tract + year``. ``False`` makes those one market.
        context: your own functions and constants for the formula: a dict, or 0 for every name that
            the calling code can see. A function of the amenity must work on JAX arrays, once
            ``jax.numpy`` is put in place of ``numpy``.
        model: an equinox module that maps one house's ``(z, x)`` to the formula's left side, less
            any fixed effects. ``z`` is the amenity, or a vector of several, and ``x`` holds the
            formula's other columns, without a constant. A module of one argument, such as
            ``eqx.nn.MLP``, gets both as one standardised vector. Its floating-point leaves are
            trained in each market.
        optimizer: an optax optimiser for the module's parameters, as one vector, before the final
            Newton steps. By default L-BFGS, or for a network AdamW.
        steps: how many it takes.
        batch_size: sales in each of your optimiser's minibatches; by default all.
        effect: the terms that are the amenity's effect, such as ``"km:after"`` in
            ``km * after``. Its other terms are then controls, which no policy moves.
        coordinates, unit: each sale's place, as in `prepare.distance`; by default a GeoDataFrame's
            own. `appraise` and ``flexible()`` then add effects for neighbourhoods of about twenty
            sales. Other formulas are fitted as they are written.
        allow: the kinds of refusal to overrule, as their messages name them.

    Raises:
        DataError, FormulaError: with the cause and the fix.
    """
    check_option("at", "smeared" if at is None else at, AT)
    check_option("weights_type", weights_type, ["aweights", "fweights"])
    if outcome is not None:
        check_option("outcome", outcome, ["log", "level"])
    if not isinstance(pooled, bool | None):
        raise OptionError(
            f"{argument('pooled', pooled)} must be True or False. Name the markets with "
            f"{argument('market')}."
        )
    annualize = check_annualize(annualize)
    parsed = parse(formula, context)
    sample = Sample(data, "sales")
    errors = Vcov.parse(vcov or "hetero", cluster, sample)
    named = sample.all_spelled(map(_as_in_formulas, as_names(amenity, "amenity")))
    amenities = as_names(named, "amenity")  # two spellings may prove to be one column
    for name in filter(sample.threshold, amenities):
        parsed = parsed.with_column(name)
    markets = sample.all_spelled(market_columns(market, sample))
    parsed, smooth = split_smooth(parsed.respelled(sample.spelled), amenities, sample.spelled)
    parsed, flexible = split_flexible(parsed, amenities, sample.spelled)
    place = _read_place(sample, coordinates, unit)
    placement = Placement.read(devices, precision)
    if smooth and placement.mixed:
        raise OptionError("smooth() needs precision='double'.")

    training = Training(optimizer, steps, batch_size)
    architecture = _read_model(model, training, smooth is not None, placement)
    frequency = weights_type == "fweights"
    row_weights = sample.weights(weights, counts=frequency)
    alone = smooth is not None and len(parsed.terms) == 1  # has a faster way without controls
    padded = not alone and model is None  # a module sees every column
    if effect is not None and (smooth or architecture):
        raise OptionError(
            f"{argument('effect')} is not supported with smooth() or model=. Use bs() or poly()."
        )
    sample.code_in_order(amenities)
    price_at = at or default_at(parsed)
    smeared = price_at == "smeared"
    errors.drop_unlocated(sample)

    def fit_markets() -> tuple[Specification, Dependence, list[LinearRegression]]:
        spec = Specification(
            parsed, sample, amenities, markets, pooled, outcome, padded, smeared, effect
        )
        _check_box_cox(spec, placement, smeared)
        _check_typical(spec, price_at)
        dependence = errors.read(sample, row_weights if frequency else None)
        check_formula(spec, sample)
        return spec, dependence, regress(spec, row_weights, dependence, placement)

    with sample.explaining_errors():
        spec, dependence, regressions = without_thin_markets(fit_markets, sample)
    final = not (smooth or architecture)
    by_default = vcov is None and cluster is None
    level, rounded = (
        amenity_to_cluster_on(spec, regressions, sample, final) if by_default else (None, False)
    )
    if level:
        dependence = Vcov("cluster", ((level,),)).read(sample, dependence.counts)
        regressions = regress(spec, row_weights, dependence, placement)
        spec.cautions.append(say_clustered(level))
    sample.warn_of_dropped()
    if effect is None and not pooled:
        gap = find_old_gap(spec.design, sample, amenities, bool(spec.discrete), len(spec.markets))
        spec.unfit += [gap] if gap and not spec.after else []
    check_design(spec, regressions, sample, final, by_level=bool(level))
    weighted_by = weights if isinstance(weights, str) else row_weights
    sales = SalesTable(
        sample, dependence, spec.sale_columns(sample), rounded, weighted_by, bool(level)
    )
    fit: PriceFit
    if smooth:
        smoothing = Smoothing(spec, regressions, smooth)
        fit = SmoothFit(formula, smoothing, sales, market, annualize, price_at, placement)
    elif architecture:
        modules = train(architecture, training, spec, regressions)
        fit = ModuleFit(formula, spec, sales, modules, market, annualize, price_at)
    else:
        fit = PriceFit(formula, spec, sales, regressions, market, annualize, price_at)
    options = {
        "amenity": amenity,
        "market": market,
        "annualize": annualize,
        "at": at,
        "vcov": vcov,
        "weights": weights,
        "weights_type": weights_type,
        "precision": precision,
        "cluster": cluster,
        "outcome": outcome,
        "pooled": pooled,
        "context": mentioned(context, formula),
        "model": model,
        "optimizer": optimizer and "<an optax optimiser>",
        "steps": steps,
        "batch_size": batch_size,
        "effect": effect,
        "coordinates": coordinates,
        "unit": unit,
        "allow": allow,
    }
    fit.call = written_call(fit_prices, [repr(formula), "sales"], options)
    fit.place = place
    return FlexibleFit(fit, flexible, place) if flexible else fit


def _read_place(
    sample: Sample, coordinates: CoordinatesOption | None, unit: str | None
) -> Place | None:
    if coordinates is not None:
        place = Place(coordinates, unit)
        place.positions(sample)  # so that a slip is named now, and not in an appraisal
        return place
    if geometry_of(sample.frame) is not None:
        return Place("geometry", unit)
    if unit is not None:
        raise OptionError(
            f"{argument('unit')} is that of the coordinates. Give {argument('coordinates')} too."
        )
    return None


def _as_in_formulas(amenity: str) -> str:
    """A ring such as ``I(km<1)``, with the spaces that a formula's factor has."""
    return parse_terms(amenity)[0][0][0] if Threshold.named(amenity) else amenity


def _check_typical(spec: Specification, at: str) -> None:
    periods = spec.after.periods if spec.after else ()
    columns = {name for text in periods for name in spec.design.factors[text].columns}
    if at == "typical" and spec.outcome.log and not columns <= {*spec.pooled_by, *spec.split_by}:
        raise OptionError(
            f"With {argument('at', 'typical')}, the typical house would be partly before the "
            f"effect and partly after. Use {argument('at', 'fitted')}, or "
            f"{argument('market', min(columns))} with {argument('pooled', True)}."
        )


def _read_model(
    model: PriceModule | None, training: Training, smooth: bool, placement: Placement
) -> Architecture | None:
    if model is None:
        if training != Training():
            raise OptionError("optimizer=, steps= and batch_size= train a module. Pass model= too.")
        return None
    if smooth or placement.mixed or placement.devices:
        raise OptionError("model= is not supported with smooth(), devices= or precision='mixed'.")
    check_search(training.optimizer, training.steps, training.batch_size)
    return Architecture(model)


def _check_box_cox(spec: Specification, placement: Placement, smeared: bool) -> None:
    if spec.outcome.power is not None and smeared:
        raise OptionError(
            f"{argument('at', 'smeared')} is for a log price. With boxcox(), use "
            f"{argument('at', 'observed')}."
        )
    if spec.outcome.power is not None and placement.mixed:
        raise OptionError("boxcox() needs precision='double'.")
    if spec.outcome.estimated and (spec.endogenous or not spec.effects):
        raise FormulaError(
            "Estimating lambda is not supported with instruments, which its likelihood ignores, or "
            "without an intercept. Give it, as in boxcox(price, 0.5)."
        )
