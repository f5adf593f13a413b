"""Each documented limit, just below and just above, in a process whose memory is capped.

Past a limit the answer must be our own error, within seconds and 1 GB. One case runs with
``python -m bench.limits NAME``.
"""

import faulthandler
import gzip
import os
import sys
import tempfile
import threading
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import hedojax as hj
from bench.timing import heading, peak_gigabytes, seconds_in_a_process, verdict

ROWS = 25_000
CAP = 6  # GB
PATIENCE = int(os.environ.get("PATIENCE", 300))  # seconds
PRICES = "log(price) ~ crime + log(size)"


def sales(levels: int = 1) -> pd.DataFrame:
    table = hj.simulate.markets(ROWS).buyers
    return table.assign(block=np.random.default_rng(0).permutation(len(table)) % levels)


def valued(table: pd.DataFrame, prices: str = PRICES, mwtp: str | None = None, **more: Any) -> str:
    fit = hj.fit_prices(prices, table, amenity="crime", annualize=0.05, **more)
    return str(fit) + str(hj.appraise(fit, table, mwtp, scale=0.7))


def demand(levels: int, mwtp: str) -> str:
    table = sales(levels)
    prices = hj.fit_prices(PRICES, table, amenity="crime", market="market", annualize=0.05)
    fit = hj.fit_mwtp(mwtp, table, prices)
    return str(fit) + str(fit.welfare(scale=0.7))


def crossed(count: int) -> hj.PriceFit:
    columns = pd.DataFrame(np.random.default_rng(0).normal(size=(ROWS, count))).add_prefix("x")
    table = sales().join(columns)
    return hj.fit_prices(f"{PRICES} + {'*'.join(columns)}", table, amenity="crime")


def splines(count: int) -> hj.PriceFit:
    """Of a column without ties: incomes take too few values to determine so many."""
    table = sales().assign(x=np.random.default_rng(0).uniform(size=ROWS))
    return hj.fit_prices(f"{PRICES} + bs(x, df={count})", table, amenity="crime")


def cells(rows: int) -> hj.PriceFit:
    table = sales(1990).sample(rows, replace=True, random_state=0)
    return hj.fit_prices(f"{PRICES} + C(block)", table, amenity="crime")


def smoothed(bandwidths: float, options: str = "") -> hj.PriceFit:
    table = pd.DataFrame({"z": np.linspace(0, 1, 8 * ROWS)})
    table["price"] = 100 + table["z"] + np.random.default_rng(0).normal(size=len(table))
    width = 1 / table["z"].std() / bandwidths
    return hj.fit_prices(f"price ~ smooth(z, {width}{options})", table, amenity="z")


def repeated(bandwidths: float) -> hj.RepeatSalesFit:
    z, year, noise = np.random.default_rng(0).uniform(size=(3, 8 * ROWS))
    table = pd.DataFrame({"z": z, "year": 2000 + year, "price": 100 + z + noise})
    table["house"] = table.index // 2
    width = (12**0.5 / bandwidths,) * 2
    return hj.fit_repeat_sales(
        table, price="price", amenity="z", house="house", time="year", bandwidth=width, degree=1
    )


def read(write: Callable[[Path], object]) -> pd.DataFrame:
    with tempfile.TemporaryDirectory() as folder:
        write(Path(folder, "table"))
        return hj.read_table(Path(folder, "table"))


def wide_text(count: int) -> pd.DataFrame:
    lines = [",".join(f"v{j}" for j in range(count)), *[",".join(["1.5"] * count)] * 3]
    return read(lambda path: path.write_text("\n".join(lines)))


def wide_parquet(count: int) -> pd.DataFrame:
    return read(pd.DataFrame(np.ones((3, count))).add_prefix("v").to_parquet)


def sheet(corner: str) -> pd.DataFrame:
    import openpyxl

    book = openpyxl.Workbook()
    for row in (["a", "b"], [1, 2], [3, 4]):
        book.active.append(row)
    book.active[corner] = "x"
    return read(book.save)


def packed(megabytes: int) -> pd.DataFrame:
    def write(path: Path) -> None:
        with gzip.open(path, "wb") as stream:
            stream.write(b"price,crime\n")
            for _ in range(megabytes):
                stream.write(b"250000.5,123.25\n" * 2**16)

    return read(write)


def huge_text(size: int) -> pd.DataFrame:
    def write(path: Path) -> None:
        path.write_text("price,crime\n" + "1,2\n" * 200)
        os.truncate(path, size)

    return read(write)


BELOW: dict[str, Callable[[], object]] = {
    "packed: 127 MB": lambda: packed(127),
    "text: 32,767 columns": lambda: wide_text(32_767),
    "Parquet: 32,767 columns": lambda: wide_parquet(32_767),
    "sheet: 19.9M cells, mostly blank": lambda: sheet("S1048576"),
    "prices: 500 levels": lambda: valued(sales(500), f"{PRICES} + C(block)"),
    "prices: 1,990 levels": lambda: valued(sales(1990), f"{PRICES} + C(block)"),
    "prices: 1,990 splines": lambda: splines(1990),
    "prices: 10 crossed": lambda: crossed(10),
    "prices: 1,000 markets": lambda: valued(sales(1000), market="block"),
    "prices: 4,999 markets": lambda: valued(sales(4999), market="block"),
    "prices: 999 pooled": lambda: valued(sales(999), market="block", pooled=True),
    "appraise: 500 levels": lambda: valued(sales(500), mwtp="crime ~ C(block)", market="market"),
    "appraise: 4,999 intercepts": lambda: valued(
        sales(4999), mwtp="crime ~ 1 | block", market="market"
    ),
    "MWTP: 500 levels": lambda: demand(500, "crime ~ C(block)"),
    "MWTP: 4,999 intercepts": lambda: demand(4999, "crime ~ 1 | block"),
    "kernel: 15,000 bandwidths": lambda: smoothed(15_000),
    "adaptive: 240 bandwidths": lambda: smoothed(240, ", adaptive=0.5"),
    "repeat sales: 38 bandwidths": lambda: repeated(38),
}
ABOVE: dict[str, Callable[[], object]] = {
    "packed: 129 MB": lambda: packed(129),
    "text: past 8 GB": lambda: huge_text(8 * 2**30 + 1),
    "text: 32,768 columns": lambda: wide_text(32_768),
    "Parquet: 32,768 columns": lambda: wide_parquet(32_768),
    "sheet: 21M cells, mostly blank": lambda: sheet("T1048576"),
    "sheet: 101M cells": lambda: sheet("CR1048576"),
    "prices: 2,001 levels": lambda: valued(sales(2001), f"{PRICES} + C(block)"),
    "prices: 2,001 splines": lambda: valued(sales(), f"{PRICES} + bs(income, df=2001)"),
    "prices: 11 crossed": lambda: crossed(11),
    "prices: 22 crossed": lambda: crossed(22),
    "prices: past the cells": lambda: cells(1_100_000),
    "prices: 8,000 markets": lambda: valued(sales(8000), market="block"),
    "prices: 5,001 markets": lambda: valued(sales(5001), market="block"),
    "prices: 1,001 pooled": lambda: valued(sales(1001), market="block", pooled=True),
    "prices: an identifier": lambda: valued(sales(ROWS), market="block"),
    "MWTP: 502 levels": lambda: demand(502, "crime ~ C(block)"),
    "MWTP: 5,001 intercepts": lambda: demand(5001, "crime ~ 1 | block"),
    "kernel: 17,000 bandwidths": lambda: smoothed(17_000),
    "adaptive: 270 bandwidths": lambda: smoothed(270, ", adaptive=0.5"),
    "repeat sales: 50 bandwidths": lambda: repeated(50),
}


def attempt(name: str) -> None:
    """Print what happened, the seconds that it took, and the peak memory in GB."""

    def watch() -> None:
        while peak_gigabytes() < CAP and time.perf_counter() - start < PATIENCE:
            time.sleep(0.05)
        faulthandler.dump_traceback()
        report("stopped")
        os._exit(0)

    def report(outcome: str) -> None:
        print(outcome, time.perf_counter() - start, peak_gigabytes(), flush=True)

    warnings.simplefilter("ignore")
    start = time.perf_counter()
    threading.Thread(target=watch, daemon=True).start()
    try:
        (BELOW | ABOVE)[name]()
    except hj.HedojaxError as error:
        print(str(error)[:200], file=sys.stderr)
        report("refused")
    else:
        report("done")


def run(scale: float) -> None:
    for title, cases in (("Below a limit", BELOW), ("Past a limit", ABOVE)):
        heading(f"{title}, with at most {CAP} GB and {PATIENCE} s")
        for name in cases:
            outcome, *figures = seconds_in_a_process("-m", "bench.limits", name)[1].split()
            seconds, peak = map(float, figures)
            quick = outcome == "refused" and seconds < 15 and peak < 1
            met = outcome == "done" if cases is BELOW else quick
            verdict(f"{name}: {outcome} in {seconds:.0f} s and {peak:.1f} GB", met)


if __name__ == "__main__":
    attempt(sys.argv[1])
