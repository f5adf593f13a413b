"""A data set larger than the memory that the process may use. Linux enforces the cap."""

import resource
import sys
import tempfile
from pathlib import Path

import hedojax as hj
from bench import workload
from bench.timing import heading, peak_gigabytes, seconds_in_a_process, verdict

CAP, MARKETS = 2.0, 100  # GB


def write(folder: Path, scale: float) -> float:
    """Markets of 340,000 sales and 10,000 buyers, cycling through 14 years' prices."""
    sales, _ = workload.tables(2.8 * scale)
    years, size = [part for _, part in sales.groupby("year")], 0
    for name in ("sales", "buyers"):
        (folder / name).mkdir()
    for market in range(MARKETS):
        part = years[market % 14].assign(market=market)
        part.to_parquet(folder / "sales" / f"{market}.parquet", index=False)
        part[market // 14 :: 34].to_parquet(folder / "buyers" / f"{market}.parquet", index=False)
        size += (
            part.drop(columns=["sale_id", "income", "race", "year"]).memory_usage(index=False).sum()
        )
    return size / 1e9


def run(scale: float) -> None:
    with tempfile.TemporaryDirectory() as folder:
        size = float(seconds_in_a_process("-m", "bench.memory", folder, str(scale))[1])
        heading(f"Sales whose columns in use take {size:.2f} GB, under a cap of {CAP:g} GB")
        # Arrow's own allocator reserves a gigabyte at once, which the cap would count as used.
        seconds, printed = seconds_in_a_process(
            "-m", "bench.memory", folder, ARROW_DEFAULT_MEMORY_POOL="system"
        )
    slope, error, peak = map(float, printed.split())
    print(
        f"  slope {slope:.5f} ({error:.5f}; the truth is -0.1) in {seconds:.0f} s, at a peak of "
        f"{peak:.2f} GB"
    )
    verdict("fitted under a cap below the data's size", peak < CAP < size)


if __name__ == "__main__":
    root = Path(sys.argv[1])
    if len(sys.argv) > 2:
        print(write(root, float(sys.argv[2])))
    else:
        resource.setrlimit(resource.RLIMIT_DATA, (int(CAP * 1e9),) * 2)
        options = {"amenity": "crime", "market": "market", "annualize": 0.05, "scale": 0.7}
        fit = hj.fit_dataset(
            root / "sales",
            root / "buyers",
            prices=workload.PRICES,
            mwtp=workload.MWTP,
            published=True,
            **options,
        )
        print(fit.coef()["crime"], fit.se()["crime"], peak_gigabytes())
