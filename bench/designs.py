"""How often the intervals of rings, boundaries and `ex_post` cover a simulated truth."""

import warnings
from collections.abc import Callable

import numpy as np
import pandas as pd

import hedojax as hj
from bench.timing import heading

RING_EFFECTS = (-0.10, -0.04, 0.0)
EDGES = (1, 2, 3)
SCORE_EFFECT = 0.05
SAMPLES = 200


def plant(rng: np.random.Generator, n: int = 2000) -> pd.DataFrame:
    """Homes near the site were cheaper before it opened, and squares share shocks in each year."""
    x, y = rng.uniform(-4, 4, (2, n))
    sales = pd.DataFrame({"x": x, "y": y, "year": rng.integers(2010, 2016, n)})
    sales["km"] = hj.prepare.distance(sales, (0, 0), ("x", "y"), unit="km")
    sales["after"] = sales["year"] >= 2013
    sales["size"] = rng.normal(size=n)
    sales["square"] = (3 * (x + 4)).astype(int) * 24 + (3 * (y + 4)).astype(int)
    effect = np.append(RING_EFFECTS, 0)[np.searchsorted(EDGES, sales["km"])] * sales["after"]
    shared = 0.05 * rng.normal(size=(24 * 24, 6))[sales["square"], sales["year"] - 2010]
    level = 12 + 0.03 * sales["km"] + 0.02 * (sales["year"] - 2010) + 0.2 * sales["size"]
    return sales.assign(price=np.exp(level + effect + shared + 0.1 * rng.normal(size=n)))


def schools(rng: np.random.Generator, n: int = 4000, blur: float = 0.0) -> pd.DataFrame:
    """Forty stretches of boundary. Unseen quality rises smoothly towards the better school.

    ``blur`` adds differences in the score within a side, which also reflect that quality.
    """
    segment = rng.integers(40, size=n)
    km = rng.uniform(-1, 1, n)
    gap = rng.normal(size=40)[segment]
    middle = rng.normal(size=40)[segment]
    own = rng.normal(size=n)
    score = middle + gap * np.sign(km) / 2 + blur * own
    unseen = 0.2 * middle + (0.1 * gap + 0.02 * rng.normal(size=40)[segment]) * km + 0.03 * own
    size = rng.normal(size=n) + km * gap
    price = np.exp(12 + SCORE_EFFECT * score + 0.2 * size + unseen + 0.1 * rng.normal(size=n))
    return pd.DataFrame(
        {"price": price, "score": score, "size": size, "km": km, "segment": segment}
    )


def _park_buyers(rng: np.random.Generator, n: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each one's size, the rest of her house's price, and her taste, which rises with the size."""
    size = rng.normal(size=n)
    return size, 2e5 * np.exp(0.3 * size), 0.14 + 0.005 * size + 0.012 * rng.normal(size=n)


def _choice(taste: np.ndarray, gradient: float) -> np.ndarray:
    """Where MWTP, rest · (taste − 0.02 z), meets the slope of rest · exp(gradient · z)."""
    z = np.zeros(len(taste))
    for _ in range(8):
        slope = gradient * np.exp(gradient * z)
        z += (taste - 0.02 * z - slope) / (0.02 + gradient * slope)
    return z


def greening(rng: np.random.Generator, n: int = 2000) -> pd.DataFrame:
    """Green space gets cheaper between two years, so each type of buyer takes more."""
    years = []
    for year, gradient, count in [(2010, 0.06, n), (2020, 0.04, n * 3 // 2)]:
        size, rest, taste = _park_buyers(rng, count)
        green = _choice(taste, gradient)
        price = rest * np.exp(gradient * green + 0.05 * rng.normal(size=count))
        years.append(pd.DataFrame({"price": price, "green": green, "size": size, "year": year}))
    return pd.concat(years, ignore_index=True)


def value_of_greening(annualize: float = 0.05) -> float:
    """The mean area under the true curves, over a million buyers."""
    _, rest, taste = _park_buyers(np.random.default_rng(0), 1_000_000)
    before, after = _choice(taste, 0.06), _choice(taste, 0.04)
    return annualize * float(np.mean(rest * (taste - 0.01 * (before + after)) * (after - before)))


def _ring(rng: np.random.Generator) -> pd.Series:
    options = {"distance": "km", "after": "after", "edges": EDGES, "cluster": "square"}
    fit = hj.fit_rings("log(price) ~ size | year", plant(rng), **options)
    return fit.tidy().loc["effect"].iloc[0]


def _boundary(rng: np.random.Generator, blur: float = 0.0) -> pd.Series:
    options = {"amenity": "score", "distance": "km", "segment": "segment", "width": 0.8}
    fit = hj.fit_boundary("log(price) ~ score + size", schools(rng, blur=blur), **options)
    return fit.by_width([0.8]).iloc[0]


def _ex_post(rng: np.random.Generator) -> pd.Series:
    options = {"amenity": "green", "market": "year", "annualize": 0.05}
    prices = hj.fit_prices("log(price) ~ green + size", greening(rng), **options)
    return hj.ex_post(prices, before=2010, after=2020).tidy().iloc[0]


STUDIES: dict[str, tuple[Callable[[np.random.Generator], pd.Series], Callable[[], float]]] = {
    "nearest ring": (_ring, lambda: RING_EFFECTS[0]),
    "boundary": (_boundary, lambda: SCORE_EFFECT),
    "boundary, blurred": (lambda rng: _boundary(rng, 0.3), lambda: SCORE_EFFECT),
    "ex_post": (_ex_post, value_of_greening),
}


def study(name: str, samples: int = SAMPLES) -> dict[str, float]:
    estimate, truth = STUDIES[name]
    true = truth()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", hj.HedojaxWarning)  # one in a hundred samples fails a check
        found = pd.DataFrame([estimate(np.random.default_rng(seed)) for seed in range(samples)])
    return {
        "truth": true,
        "mean": found["Estimate"].mean(),
        "sd": found["Estimate"].std(),
        "mean error": found["Std. Error"].mean(),
        "coverage": ((found["2.5%"] < true) & (true < found["97.5%"])).mean(),
    }


def run(scale: float) -> None:
    samples = max(int(5 * SAMPLES * scale), 2)
    heading(f"Designs: 95% intervals in {samples:,} samples")
    print(pd.DataFrame({name: study(name, samples) for name in STUDIES}).T.to_string())
