"""The first stage and `appraise`, printed, against pyfixest's first stage alone."""

import contextlib
import functools
import warnings
from collections.abc import Callable, Iterator
from unittest import mock

import jax
import numpy as np

from bench import peers
from bench.timing import at_most, heading, measure, verdict

PRICES = "log(price) ~ crime + log(size)"


class Uploads:
    """Counts the NumPy bytes given to compiled code or put on the device, while it is ``on``."""

    def __init__(self) -> None:
        self.on = False
        self.calls = 0
        self.bytes = 0

    def counting(self, function: Callable[..., object], is_call: bool) -> Callable[..., object]:
        @functools.wraps(function)
        def counted(*args: object, **kwargs: object) -> object:
            leaves = jax.tree.leaves((args, kwargs)) if self.on else []
            if leaves and not any(isinstance(leaf, jax.core.Tracer) for leaf in leaves):
                self.calls += is_call
                self.bytes += sum(leaf.nbytes for leaf in leaves if isinstance(leaf, np.ndarray))
            return function(*args, **kwargs)

        counted.lower = getattr(function, "lower", None)
        return counted

    @contextlib.contextmanager
    def installed(self) -> Iterator[None]:
        """hedojax must first be imported within this."""
        real = jax.jit

        def jit(function: Callable[..., object] | None = None, **options: object) -> object:
            if function is None:
                return functools.partial(jit, **options)
            return self.counting(real(function, **options), True)

        put = self.counting(jax.device_put, False)
        with mock.patch("jax.jit", jit), mock.patch("jax.device_put", put):
            yield


def run(scale: float) -> None:
    uploads = Uploads()
    with uploads.installed():
        compare(scale, uploads)


def compare(scale: float, uploads: Uploads) -> None:
    import hedojax as hj

    warnings.simplefilter("ignore", hj.HedojaxWarning)
    sales = hj.simulate.markets(int(400_000 * scale), count=16).buyers
    sales = sales.rename(columns={"market": "year"})
    heading(f"First stage and appraise: {len(sales):,} sales in 16 markets")

    def appraised(printed: bool, counted: bool = False) -> np.ndarray:
        prices = hj.fit_prices(PRICES, sales, amenity="crime", market="year", annualize=0.05)
        uploads.on = counted
        appraisal = hj.appraise(prices, sales, "crime ~ income", scale=0.7)
        str(appraisal if printed else appraisal.verdict)
        uploads.on = False
        return np.column_stack([prices.coef()["crime"], prices.se()["crime"]])

    ours = measure("hedojax, printed", lambda: appraised(True))
    verdict_only = measure("hedojax, to the verdict", lambda: appraised(False))
    peer = measure("pyfixest's first stage", lambda: peers.pyfixest_loop(sales, PRICES))
    np.testing.assert_allclose(ours.result, peer.result, rtol=1e-6)
    at_most(ours, peer, 3)
    at_most(verdict_only, peer, 3)
    appraised(True, counted=True)
    times = uploads.bytes / sales.memory_usage().sum()
    verdict(f"{uploads.calls:,} calls took {times:.0f}x the data from NumPy; limit 5x", times <= 5)
