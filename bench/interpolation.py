import numpy as np
import pandas as pd

import hedojax as hj
from bench.timing import faster, heading, measure, peak_gigabytes, verdict


def chunked(houses: pd.DataFrame, sites: pd.DataFrame) -> np.ndarray:
    """Unit vectors and a matrix product keep the trigonometry to one arcsine for each pair."""

    def unit(table: pd.DataFrame) -> np.ndarray:
        lat, lon = np.radians(table[["lat", "lon"]].to_numpy().T)
        return np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])

    readings = sites.pivot(index="site", columns="year", values="ozone").to_numpy()
    spots = unit(sites.drop_duplicates("site"))
    points, spots = unit(houses) - spots.mean(axis=0), spots - spots.mean(axis=0)
    year, result = houses["year"].to_numpy() - 1994, np.empty(len(houses))
    for start in range(0, len(houses), 512):
        at = slice(start, start + 512)
        squares = (
            (points[at] ** 2).sum(axis=1)[:, None]
            + (spots**2).sum(axis=1)
            - 2 * points[at] @ spots.T
        )
        weights = 1 / np.arcsin(np.sqrt(squares) / 2) ** 2
        result[at] = np.einsum("ns,ns->n", weights, readings.T[year[at]]) / weights.sum(axis=1)
    return result


def run(scale: float) -> None:
    random, n = np.random.default_rng(0), int(1.7e6 * scale)

    def places(count: int) -> pd.DataFrame:
        return pd.DataFrame(
            {"lat": random.uniform(37, 38.5, count), "lon": random.uniform(-123, -121.5, count)}
        )

    houses = places(n).assign(year=random.integers(1994, 2008, n))
    sites = (
        places(175)
        .reset_index(names="site")
        .merge(pd.Series(range(1994, 2008), name="year"), how="cross")
    )
    sites["ozone"] = random.uniform(1, 9, len(sites))
    heading(f"Interpolation: {n:,} houses, 175 sites, 14 years")
    ours = measure(
        "hedojax", lambda: hj.prepare.interpolate(houses, sites, value="ozone", period="year"), 3
    )
    verdict(f"peak memory {peak_gigabytes():.2f} GB; limit 2", peak_gigabytes() < 2)
    peer = measure("NumPy, in chunks", lambda: chunked(houses, sites), 2)
    np.testing.assert_allclose(ours.result, peer.result, rtol=1e-7)
    faster(ours, peer, 3)
