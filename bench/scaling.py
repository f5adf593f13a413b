import json
import sys
import tempfile

import pandas as pd

import hedojax as hj
from bench import workload
from bench.timing import (
    Timing,
    at_most,
    heading,
    measure,
    peak_gigabytes,
    seconds_in_a_process,
    verdict,
)


def job(folder: str) -> dict[str, object]:
    sales, buyers = (pd.read_pickle(f"{folder}/{name}") for name in ("sales", "buyers"))

    def fit() -> float:
        prices = workload.fit_prices(sales)
        demand = hj.fit_mwtp(workload.MWTP, buyers, prices, published=True)
        return demand.welfare(scale=0.7).mean

    timing = measure(f"{len(sales):,} sales and {len(buyers):,} buyers", fit, 1)
    frames = sum(table.memory_usage().sum() for table in (sales, buyers)) / 1e9
    return {**vars(timing), "result": [frames, peak_gigabytes()]}


def run(scale: float) -> None:
    heading("Frames to welfare, with errors through both stages, each in a fresh process")
    timings = []
    for size in (10 * scale / 1.7, scale / 1.7):  # 10M sales and 1M
        with tempfile.TemporaryDirectory() as folder:
            seconds_in_a_process("-m", "bench.scaling", folder, str(size))
            *lines, last = seconds_in_a_process("-m", "bench.scaling", folder)[1].splitlines()
        print(*lines, sep="\n")
        timings.append(Timing(**json.loads(last)))
    at_most(*timings, 12)
    frames, peak = timings[0].result
    verdict(
        f"peak {peak:.1f} GB for {frames:.1f} GB of frames; limit {3 * frames:.1f}",
        peak <= 3 * frames,
    )


if __name__ == "__main__":
    if len(sys.argv) > 2:
        for name, table in zip(
            ("sales", "buyers"), workload.tables(float(sys.argv[2])), strict=True
        ):
            table.to_pickle(f"{sys.argv[1]}/{name}")
    else:
        print(json.dumps(job(sys.argv[1])))
