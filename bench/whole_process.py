import json
import tempfile

import numpy as np

from bench import workload
from bench.timing import heading, seconds_in_a_process, verdict

PEER = """
import sys, numpy, pandas
from bench import peers
sales = pandas.read_parquet(sys.argv[1])
print(peers.both_stages(sales, numpy.arange(len(sales)) < int(sys.argv[2]))[1])
"""
LIBRARY = f"""
import sys, hedojax as hj
sales = hj.read_table(sys.argv[1])
prices = hj.fit_prices({workload.PRICES!r}, sales, amenity="crime", market="year", annualize=0.05)
buyers = sales[: int(sys.argv[2])]
errors = dict(vcov="iid", first_stage_error=False)
fit = hj.fit_mwtp({workload.MWTP!r}, buyers, prices, published=True, **errors)
print(fit.welfare(scale=0.7).mean)
"""


def run(scale: float) -> None:
    import pyfixest  # noqa: F401  (another process needs it)

    sales, buyers = workload.tables(scale)
    heading("A whole process, from Parquet file to welfare (the best of two runs)")
    with tempfile.TemporaryDirectory() as folder:
        files = [f"{folder}/sales.parquet", f"{folder}/buyers.parquet"]
        sales.to_parquet(files[0]), buyers.to_parquet(files[1])
        options = "--amenity crime --market year --annualize 0.05 --scale 0.7 --published --json"
        command = ["-m", "hedojax", "fit", files[0], "--buyers", files[1], *options.split()]
        command += ["--prices", workload.PRICES, "--mwtp", workload.MWTP]
        cache = {
            "JAX_COMPILATION_CACHE_DIR": f"{folder}/cache",
            "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
        }
        script = [files[0], str(len(buyers))]
        jobs = {
            "pyfixest and NumPy, no errors": (["-c", PEER, *script], {}),
            "hedojax, Hessian errors, compiling": (["-c", LIBRARY, *script], {}),
            "hedojax, Hessian errors, from the compilation cache": (
                ["-c", LIBRARY, *script],
                cache,
            ),
            "hedojax fit, errors through both stages, from its cache": (
                command,
                {"XDG_CACHE_HOME": folder},
            ),
        }
        results = [
            min(seconds_in_a_process(*a, **env) for _ in range(2)) for a, env in jobs.values()
        ]
    for name, (seconds, printed) in zip(jobs, results, strict=True):
        value = json.loads(printed)
        np.testing.assert_allclose(
            value if np.isscalar(value) else value["welfare"]["mean"],
            float(results[0][1]),
            rtol=1e-6,
        )
        print(f"  {name:<58} {seconds:6.2f} s")
    for label, (seconds, _) in zip(("compiling", "cached"), results[1:], strict=False):
        verdict(
            f"{label}: {seconds / results[0][0]:.2f}x the time; limit 1x", seconds <= results[0][0]
        )
