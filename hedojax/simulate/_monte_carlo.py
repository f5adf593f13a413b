"""Monte Carlo studies of the second stage, with the price function known."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from hedojax.core import Status
from hedojax.core.arrays import Array
from hedojax.core.estimating import Buyers
from hedojax.core.linear_algebra import masked_inverse
from hedojax.core.sums import on_cpu
from hedojax.data.formula.basis import Basis
from hedojax.data.padding import padded_size
from hedojax.demand.curves import Additive
from hedojax.demand.estimators.interface import Estimator
from hedojax.demand.estimators.methods import METHODS
from hedojax.errors import OptionError, check_option
from hedojax.report import tables
from hedojax.runtime.parallel import concurrently
from hedojax.runtime.placement import Placement
from hedojax.runtime.precision import float64
from hedojax.runtime.progress import progress_bar

_BATCH = 50
_LINE = Basis(("_z[0]",), ((((0, 0),), None),), ())


class Draw(NamedTuple):
    """One simulated sample of buyers. ``market`` numbers their MWTP intercepts from zero."""

    z: Float[Array, " n"]
    gradient: Float[Array, " n"]
    curvature: Float[Array, " n"]
    x: Float[Array, "n k"] | None = None
    market: Int[Array, " n"] | None = None


class LinearDesign(eqx.Module):
    """Buyers with MWTP = intercept + slope·z + ν who face P′ = b1 + b2·z. Arrays are by buyer."""

    b1: Float[Array, " n"]
    b2: Float[Array, " n"]
    intercept: Float[Array, " n"]
    slope: Float[Array, ""]
    sigma: Float[Array, ""]
    market: Int[Array, " n"] | None = None

    def __call__(self, key: Array) -> Draw:
        nu = self.sigma * jax.random.normal(key, self.b1.shape)
        z = (self.intercept + nu - self.b1) / (self.b2 - self.slope)
        return Draw(z, self.b1 + self.b2 * z, self.b2, market=self.market)

    @property
    def truth(self) -> dict[str, float]:
        common = {"Intercept": float(self.intercept[0])} if self.market is None else {}
        return {"slope": float(self.slope), **common, "sigma": float(self.sigma)}


def papers_design(
    markets: int = 5,
    gamma1: float = 3,
    gamma2: float = 3,
    *,
    intercept: str = "common",
    n: int = 5000,
) -> LinearDesign:
    """Bishop and Timmins' design: slope −0.3, σ = 0.5, and gradients evenly spaced over markets.

    ``gamma1`` and ``gamma2`` spread the gradients' levels and slopes. The MWTP intercept is
    ``"common"`` (3) or ``"by_market"`` (between 2 and 4).
    """
    check_option("intercept", intercept, ["common", "by_market"])
    market = np.arange(n, dtype=np.int32) % markets
    u = 2 * (market + 1) / (markets + 1) - 1
    common = intercept == "common"
    level = np.full(n, 3.0) if common else np.random.default_rng(0).uniform(2, 4, markets)[market]
    return LinearDesign(
        b1=2 + 0.3 * gamma1 * u,
        b2=0.7 + 0.15 * gamma2 * u,
        intercept=level,
        slope=np.asarray(-0.3),
        sigma=np.asarray(0.5),
        market=None if common else market,
    )


@dataclass(frozen=True, repr=False)
class MonteCarlo:
    """The result of `monte_carlo`, with a row a replication.

    Attributes:
        draws, se: estimates and their classical errors; NaN where ``status`` is not "OK".
    """

    draws: pd.DataFrame
    se: pd.DataFrame
    status: pd.Series
    truth: pd.Series

    def summary(self, alpha: float = 0.05) -> pd.DataFrame:
        """Over replications with an estimate: mean, sd, and how often the truth is rejected."""
        truth = self.truth.reindex(self.draws.columns)
        t = ((self.draws - truth) / self.se).abs()
        reject = (t > tables.critical_value(alpha)).where(t.notna()).astype(float).mean()
        columns = {"truth": truth, "mean": self.draws.mean(), "sd": self.draws.std()}
        return pd.DataFrame({**columns, "reject": reject, "no estimate": self.draws.isna().sum()})

    def __repr__(self) -> str:
        return tables.summary("Monte Carlo", {"Replications": len(self.draws)}, [self.summary()])


@float64
def monte_carlo(
    design: Callable[[Array], Draw] | None = None,
    *,
    replications: int = 1000,
    method: str = "ml",
    seed: int = 0,
    truth: Mapping[str, float] | None = None,
    devices: Sequence[jax.Device] | None = None,
    progress: bool | None = None,
) -> MonteCarlo:
    """Simulate many samples and fit linear MWTP to each, with the code behind `fit_mwtp`.

    Args:
        design: a JAX function from a random key to a `Draw`; by default ``papers_design()``.
        replications: how many. Replication k depends only on ``seed`` and k.
        method: ``"ml"`` or ``"rosen"``.
        truth: true values by name (``slope``, ``x0``, …, ``Intercept``, ``sigma``). By default the
            design's ``truth`` attribute, if it has one.
        devices: JAX devices to spread the replications over.
        progress: show a bar; by default only on a terminal.
    """
    check_option("method", method, ["ml", "rosen"])
    design = papers_design() if design is None else design
    key = jax.random.key(seed)
    example = eqx.filter_jit(design)(key)
    if not isinstance(example, Draw) or replications < 1:
        raise OptionError(
            "design must return a hedojax.simulate.Draw, and replications be positive."
        )
    k = 0 if example.x is None else example.x.shape[1]
    markets = 1 if example.market is None else int(example.market.max()) + 1
    groups = 1 if markets == 1 else padded_size(markets, 64)
    estimator = METHODS[method](Additive(basis=_LINE, size=k + 1), groups, True)

    def batch(start: int) -> list[np.ndarray]:
        results = _replicate(design, estimator, key, np.arange(start, start + _BATCH))
        return [np.asarray(part)[: replications - start] for part in results]

    parts = []
    with progress_bar(replications, "Replications", progress) as bar:
        for part in concurrently(
            batch, range(0, replications, _BATCH), Placement.read(devices).devices
        ):
            parts.append(part)
            bar.update(len(part[0]))
    draws, se, status = map(np.concatenate, zip(*parts, strict=True))
    intercepts = [f"Intercept[{j}]" for j in range(markets)] if markets > 1 else ["Intercept"]
    names = ["slope", *(f"x{j}" for j in range(k)), "sigma", *intercepts]

    def table(values: np.ndarray) -> pd.DataFrame:
        solved = status[:, None] == Status.OK
        return pd.DataFrame(np.where(solved, values[:, : len(names)], np.nan), columns=names)

    truth = getattr(design, "truth", {}) if truth is None else truth
    statuses = pd.Series([Status(code).name for code in status])
    return MonteCarlo(table(draws), table(se), statuses, pd.Series(truth, dtype=float))


@eqx.filter_jit
def _replicate(
    design: Callable[[Array], Draw], estimator: Estimator, key: Array, numbers: Array
) -> tuple[Array, ...]:
    def one(number: Array) -> tuple[Array, ...]:
        z, gradient, curvature, x, market = design(jax.random.fold_in(key, number))
        none = jnp.zeros((z.size, 0))
        weights = jnp.ones(z.size)
        market = jnp.zeros(z.size, jnp.int32) if market is None else market
        curvature = jnp.broadcast_to(curvature, z.shape)
        buyers = Buyers(z, gradient, curvature, none if x is None else x, none, market, market)
        solution = estimator.solve(buyers, weights)
        information = estimator.information(solution, buyers, weights)
        covariance = masked_inverse(information, solution.free.flat())
        return solution.parameters.flat(), jnp.sqrt(jnp.diag(covariance)), solution.status

    return jax.lax.map(one, numbers) if on_cpu() else jax.vmap(one)(numbers)
