import geopandas as gpd
import numpy as np
import pandas as pd

import hedojax as hj
from bench.timing import faster, heading, measure, peak_gigabytes, verdict


def run(scale: float) -> None:
    random, n = np.random.default_rng(0), int(1e6 * scale)

    def places(count: int) -> pd.DataFrame:
        return pd.DataFrame(
            {"lat": random.uniform(37, 38.5, count), "lon": random.uniform(-123.7, -122.3, count)}
        )

    def projected(table: pd.DataFrame) -> gpd.GeoDataFrame:
        points = gpd.points_from_xy(table["lon"], table["lat"], crs=4326)
        return gpd.GeoDataFrame(geometry=points).to_crs(32610)

    sales, sites = places(n), places(10_000)
    parks = gpd.GeoDataFrame(geometry=projected(sites).buffer(200, 3))
    for name, own, theirs in [("points", sites, projected(sites)), ("polygons", parks, parks)]:
        heading(f"Distance: {n:,} sales in degrees, 10,000 {name}")
        ours = measure("hedojax", lambda own=own: hj.prepare.distance(sales, own), 2)
        if name == "points":
            verdict(f"peak memory {peak_gigabytes():.2f} GB; limit 1", peak_gigabytes() < 1)

        def nearest(theirs: gpd.GeoDataFrame = theirs) -> np.ndarray:
            found = theirs.sindex.nearest(projected(sales).geometry, False, return_distance=True)
            return found[1] / 1000

        peer = measure("geopandas: to_crs and sindex.nearest", nearest, 1)
        np.testing.assert_allclose(ours.result, peer.result, rtol=2e-3, atol=1e-5)
        faster(ours, peer, 1)
