import jax
import numpy as np

import hedojax as hj
from bench import peers
from bench.timing import faster, heading, measure


def run(scale: float) -> None:
    rows, replications = hj.simulate.published(), int(1000 * scale)
    heading(f"All {len(rows)} published designs, {replications:,} replications each")
    ours = measure(
        "hedojax, simulating too", lambda: hj.simulate.replicate(replications=replications), 1
    )
    import statsmodels.api as sm

    samples, expected = [], []
    for method, intercept, *gradients in rows.index:
        design = hj.simulate.papers_design(*gradients, intercept=intercept)
        with jax.enable_x64(True):
            draw = jax.tree.map(np.asarray, design(jax.random.fold_in(jax.random.key(0), 0)))
        x = np.ones((5000, 1)) if draw.market is None else np.eye(gradients[0])[draw.market]
        samples.append((method, draw.z, draw.gradient, draw.curvature, x))
        expected.append(
            hj.simulate.monte_carlo(design, replications=1, method=method).draws["slope"][0]
        )

    def loop() -> list[float]:
        return [
            peers.statsmodels_fit(z, gradient, curvature, x)[0]
            if method == "ml"
            else sm.OLS(gradient, np.column_stack([z, x])).fit().params[0]
            for method, z, gradient, curvature, x in samples
        ]

    peer = measure("statsmodels, one replication of each, scaled up", loop, 1, times=replications)
    np.testing.assert_allclose(peer.result, expected, atol=2e-3)
    faster(ours, peer, 20)
