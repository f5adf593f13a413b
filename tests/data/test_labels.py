"""The shortcuts in numbering labels, against pandas."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from hedojax.data.labels import Labels, factorize, is_nested


def codes(seed):
    """Some levels, and missing values, occur only after the first few thousand rows."""
    random = np.random.default_rng(seed)
    values = random.integers(random.choice([2, 30, 9000]), size=6000)
    values[5000 + random.integers(1000, size=seed % 3)] = -1
    if seed % 2:
        values[-1] = values.max() + 1
    return values.astype(np.int32)


@pytest.mark.parametrize("seed", range(12))
def test_order_of_appearance(seed):
    values = codes(seed)
    rows = np.arange(len(values))
    own, found = Labels(values, pd.RangeIndex(values.max() + 1)).in_order_of(rows)
    assert_array_equal(own, pd.factorize(values)[0])
    assert_array_equal(found, pd.unique(values))


@pytest.mark.parametrize("seed", range(12))
def test_categories_keep_their_order_and_lose_the_unused(seed):
    values = codes(seed)
    names = [f"t{j}" for j in range(values.max() + 1 + seed % 4, 0, -1)]
    column = pd.Series(pd.Categorical.from_codes(values, names))
    labels = factorize(column)
    used = column.cat.remove_unused_categories()
    assert list(labels.levels) == list(used.cat.categories)
    assert_array_equal(labels.codes, used.cat.codes)


def test_nesting_can_fail_in_the_last_row():
    inner = np.arange(10_000) % 100
    outer = inner // 10
    assert is_nested(inner, outer)
    outer[-1] = 0
    assert not is_nested(inner, outer)
