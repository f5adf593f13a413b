"""A market's faster way to its gradient's errors must agree with the interface's own."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from hedojax.data.sample import Sample
from hedojax.prices.gradient_errors import GradientErrors, RowPairs
from hedojax.prices.market import MarketFit
from tests.designs import fit_prices


@pytest.mark.parametrize("vcov", ["hetero", {"CRV1": "block"}])
@pytest.mark.parametrize(
    ("formula", "at"),
    [("price ~ crime + I(crime**2) + sqft", "fitted"), ("log(price) ~ crime:sqft", "observed")],
)
def test_the_delta_method_equals_derivatives_in_the_weights(city, formula, at, vcov):
    random = np.random.default_rng(0)
    sales = city.sales.assign(block=random.integers(40, size=3000), w=random.uniform(1, 2, 3000))
    prices = fit_prices(sales, formula, at=at, vcov=vcov, weights="w", market=None)
    pairs = RowPairs(np.arange(50), np.arange(50) // 2)
    with jax.enable_x64(True):
        implicit = prices.price(Sample(sales[:50], "houses"), prices.amenities)
        (priced,) = implicit.priced_markets
        general = MarketFit.gradient_errors(priced.fit, priced, implicit.gradient, pairs)
        factor = priced.fit.counts.factor(priced.fit.rank)
        assert_allclose(implicit.covariance(pairs), factor * general.between(pairs), rtol=1e-7)


def test_a_few_anchors_a_row_equal_the_whole_matrix():
    random = np.random.default_rng(0)
    root = random.normal(size=(9, 9))
    loadings = random.normal(size=(20, 2, 3))
    anchors = random.integers(9, size=(20, 3))
    own = random.uniform(size=(20, 2))
    whole = np.einsum("nkj,njm->knm", loadings, np.eye(9)[anchors]) @ root
    expected = whole @ whole.swapaxes(1, 2) + own.T[:, None] * np.eye(20)
    left, right = np.divmod(np.arange(400), 20)
    errors = GradientErrors(loadings, root @ root.T, anchors, own)
    assert_allclose(errors.between(RowPairs(left, right)), expected.reshape(2, 400).T)
