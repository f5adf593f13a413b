"""Sizes are checked before anything is allocated. `bench/limits.py` tries each limit's edge."""

import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose

import hedojax as hj
from hedojax.demand import covariance
from tests.designs import KNOWN, linear_markets, untidy_prices


@pytest.fixture(scope="module")
def sales():
    table = hj.simulate.markets(6000, count=6).buyers
    return table.assign(
        **{f"x{j}": 1.0 for j in range(22)}, parcel=table.index, lot=table.index % 600
    )


@pytest.mark.parametrize(
    ("right", "options", "words"),
    [
        ("size", {"market": "parcel"}, "parcel takes 6,000 values.*like an identifier"),
        ("size", {"market": "size", "pooled": True}, "like an identifier"),
        ("bs(size, df=20000)", {}, "20,000 columns.*asks for them"),
        ("cr(size, 20000)", {}, "20,000 columns"),
        ("poly(size, 5000)", {}, "5,000 columns"),
        ("*".join(f"x{j}" for j in range(22)), {}, "4,194,304 columns.*every subset"),
        (f"({'+'.join(f'x{j}' for j in range(22))})**11", {}, "every subset"),
        (f"I({'+'.join(['size'] * 1500)})", {}, "too many operations"),
        (f"I({'+'.join(['size'] * 400)})", {}, "too many operations"),
    ],
    ids=range(9),
)
def test_a_first_stage_is_refused_in_little_memory(sales, right, options, words):
    tracemalloc.start()
    try:
        with pytest.raises(hj.HedojaxError, match=words):
            untidy_prices(sales, f"log(price) ~ crime + {right}", **options)
        assert tracemalloc.get_traced_memory()[1] < 50e6
    finally:
        tracemalloc.stop()


def test_a_second_stage_has_its_own_limits(sales):
    with pytest.raises(hj.FormulaError, match="599 columns of attributes; the limit is 500"):
        hj.fit_mwtp("crime ~ C(lot)", sales, untidy_prices(sales))
    pooled = untidy_prices(sales.eval("lot = parcel % 1200"), market="lot", pooled=True)
    with pytest.raises(hj.DataError, match="1,200 markets; the limit is 1,000 if they are pooled"):
        hj.appraise(pooled, scale=0.7)


@pytest.mark.filterwarnings("ignore::hedojax.IdentificationWarning")
def test_many_intercepts_have_the_errors_of_a_plain_inverse(monkeypatch):
    buyers = linear_markets(3000).assign(lot=np.arange(3000) // 7 % 100)
    by_parts = hj.fit_mwtp("z ~ x | lot", buyers, KNOWN).vcov()
    monkeypatch.setattr(covariance, "_has_many_separate", lambda *_: False)
    assert_allclose(by_parts, hj.fit_mwtp("z ~ x | lot", buyers, KNOWN).vcov(), 1e-7, 1e-13)
