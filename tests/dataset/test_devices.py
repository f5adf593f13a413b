"""Several devices, several processes and data sets give the one-device result."""

import os
import pickle
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import hedojax as hj
from tests.dataset import worker

pytestmark = pytest.mark.filterwarnings("ignore::hedojax.DroppedRowsWarning")


@pytest.fixture
def table(tmp_path):
    """Files that differ in their markets, categories and tracts, with some unusable rows."""
    table = hj.simulate.city(2400, seed=1, years=3, noise=0.05).buyers.astype({"race": str})
    random = np.random.default_rng(2)
    table["month"] = random.integers(12, size=len(table))
    table["area"] = [f"area {i}" for i in random.integers(40, size=len(table))]
    table["weight"] = random.uniform(0.5, 2, len(table))
    table["count"] = random.integers(1, 4, len(table))
    table.loc[[3, 4], "price"], table.loc[5, "income"] = 0, np.nan
    table.loc[6, "tract"] = 1
    second = (table["year"] == 1994) | (table["race"] == "black") | (table["tract"] % 300 == 0)
    (tmp_path / "sales").mkdir()
    for name, part in table.groupby(second):
        part.to_parquet(tmp_path / "sales" / f"{name}.parquet", index=False)
    return pd.read_parquet(tmp_path / "sales")


def run(folder, *jobs):
    """Exit codes and error output. Every job must end within the time allowed."""
    environment = {k: v for k, v in os.environ.items() if not k.lower().endswith("_proxy")}
    options = {"cwd": Path(__file__).parents[2], "env": environment, "stderr": subprocess.PIPE}
    started = [
        subprocess.Popen(
            [sys.executable, "-m", "tests.dataset.worker", folder, *job], text=True, **options
        )
        for job in jobs
    ]
    try:
        errors = [process.communicate(timeout=240)[1] for process in started]
    finally:
        for process in started:
            process.kill()
    return [process.returncode for process in started], errors


def free_port():
    if sys.platform == "win32":
        pytest.skip("JAX has no collectives between processes on Windows")
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return str(probe.getsockname()[1])


def assert_same(ours, fit):
    pd.testing.assert_frame_equal(ours.tidy(), fit.tidy(), rtol=1e-9, atol=1e-14)
    prices = fit.prices.tidy().loc[ours.prices.index, ours.prices.columns]
    assert_allclose(ours.prices, prices, rtol=1e-9)
    value = fit.welfare(scale=0.7)
    assert (ours.welfare, ours.welfare_se) == pytest.approx((value.mean, value.se), rel=1e-9)
    assert ours.welfare_interval == pytest.approx(value.confint(), rel=1e-9)
    assert (ours.nobs, ours.dropped["buyers"]) == (fit.nobs, fit.dropped)
    assert ours.dropped["sales"] == {"undefined log(price)": 2}


def test_a_data_set_one_market_at_a_time(table, tmp_path):
    options = {"prices": worker.PRICES, "mwtp": worker.MWTP, "scale": 0.7, **worker.OPTIONS}
    assert_same(hj.fit_dataset(tmp_path / "sales", **options), worker.in_memory(table, table))
    buyers = table.query("year > 1994")
    buyers.to_parquet(tmp_path / "buyers", partition_cols=["year"], index=False)
    ours = hj.fit_dataset(tmp_path / "sales", tmp_path / "buyers", method="rosen", **options)
    assert_same(ours, worker.in_memory(table, buyers, method="rosen", link=False))
    with pytest.raises(hj.FormulaError, match="learns from the whole sample"):
        hj.fit_dataset(tmp_path / "sales", **{**options, "prices": "price ~ poly(crime, 2)"})


COUNTED = {"weights": "count", "weights_type": "fweights"}


@pytest.mark.filterwarnings("ignore::hedojax.HedojaxWarning")
@pytest.mark.parametrize(
    ("sampled", "second"),
    [
        ({"weights": "weight"}, {}),
        (COUNTED, {}),
        (COUNTED, {"first_stage_error": False}),
        ({**COUNTED, "cluster": "tract"}, {"method": "rosen"}),
        ({"vcov": {"CRV1": "area^month"}}, {"first_stage_error": False}),
        (worker.SAMPLED, {}),
    ],
    ids=str,
)
def test_weights_and_clusters(table, tmp_path, sampled, second):
    ours = worker.from_files(tmp_path / "sales", **sampled, **second)
    assert_same(ours, worker.in_memory(table, table, sampled, **second))


@pytest.mark.filterwarnings("ignore::hedojax.HedojaxWarning")
def test_clusters_link_two_tables_and_may_be_the_markets(table, tmp_path):
    buyers = table.query("year > 1994")
    buyers.to_parquet(tmp_path / "buyers", index=False)
    folders = (tmp_path / "sales", tmp_path / "buyers")
    ours = worker.from_files(*folders, cluster="area", method="rosen")
    assert_same(ours, worker.in_memory(table, buyers, {"cluster": "area"}, method="rosen"))

    ours = worker.from_files(tmp_path / "sales", cluster="year", method="rosen")
    prices = hj.fit_prices(worker.PRICES, table, **worker.OPTIONS)
    fit = hj.fit_mwtp(worker.MWTP, table, prices, cluster="year", method="rosen")
    assert_allclose(ours.se()[:2], fit.se()[:2], rtol=1e-7)
    assert ours.prices["Std. Error"].isna().all()
    for options in ({"vcov": "iid"}, {"weights": np.ones(3)}, {"cluster": "nowhere"}):
        with pytest.raises(hj.HedojaxError, match="fit_dataset|nowhere"):
            worker.from_files(tmp_path / "sales", **options)


@pytest.mark.parametrize(
    ("prices", "error", "message"),
    [
        ("price ~ crime + sqft", hj.NotIdentifiedError, "The likelihood is flat.*Try"),
        ("price ~ crime | sale_id", hj.DataError, "too few sales in year 1994.*alone in their"),
    ],
)
def test_a_data_set_fails_as_a_table_does(table, tmp_path, prices, error, message):
    table = table.query("price > 0")
    table.to_parquet(tmp_path / "sold")
    with pytest.raises(error, match=message) as in_memory:
        hj.fit_mwtp(worker.MWTP, table, hj.fit_prices(prices, table, **worker.OPTIONS))
    with pytest.raises(error, match=message) as by_market:
        hj.fit_dataset(tmp_path / "sold", prices=prices, mwtp=worker.MWTP, **worker.OPTIONS)
    for name in ("reason", "rosen_slope", "mean_curvature"):
        expected = getattr(in_memory.value, name, None)
        assert getattr(by_market.value, name, None) == pytest.approx(expected)


@pytest.mark.slow
def test_four_devices(table, tmp_path):
    codes, errors = run(tmp_path, [])
    assert codes == [0], errors
    fit = worker.in_memory(table, table)
    expected = (fit.prices.tidy(), fit.tidy(), *worker.resampled(fit), worker.large())
    for ours, theirs in zip(
        pickle.loads((tmp_path / "result0").read_bytes()), expected, strict=True
    ):
        assert_allclose(
            ours.drop(columns="Pr(>|t|)", errors="ignore"),
            theirs.drop(columns="Pr(>|t|)", errors="ignore"),
            rtol=1e-9,
        )


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::hedojax.HedojaxWarning")
def test_two_processes(table, tmp_path):
    port = free_port()
    codes, errors = run(tmp_path, [port, "0"], [port, "1"])
    assert codes == [0, 0], errors
    for name in ("result0", "result1"):
        plain, sampled, between = pickle.loads((tmp_path / name).read_bytes())
        assert_same(plain, worker.in_memory(table, table))
        assert_same(sampled, worker.in_memory(table, table, worker.SAMPLED))
        assert_allclose(between, worker.between(tmp_path / "sales"), rtol=1e-6)


@pytest.mark.usefixtures("table")
@pytest.mark.slow
@pytest.mark.usefixtures("table")
def test_if_one_process_dies_the_other_fails_and_writes_nothing(tmp_path):
    port = free_port()
    codes, errors = run(tmp_path, [port, "0"], [port, "1", "die"])
    assert "Process 0 lost contact with the others" in errors[0]
    assert codes[1] == 9
    assert codes[0] != 0
    assert not list(tmp_path.glob("result*"))


@pytest.mark.usefixtures("table")
def test_one_processs_bad_file_is_an_error_in_both(tmp_path):
    (tmp_path / "sales" / "True.parquet").write_bytes(b"damaged")
    port = free_port()
    codes, errors = run(tmp_path, [port, "0"], [port, "1"])
    assert all(codes)
    assert "Process 1 stopped with DataError: Cannot read" in errors[0]


@pytest.mark.slow
def test_instruments_slopes_pooling_and_box_cox_on_three_devices(tmp_path):
    folder = tmp_path / "designs"
    folder.mkdir()
    codes, errors = run(folder, [])
    assert codes == [0], errors[0]
    assert_allclose(pickle.loads((folder / "result0").read_bytes()), worker.designs(), 1e-6, 1e-12)
