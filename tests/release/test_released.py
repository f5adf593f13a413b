"""The numbers released at commits edbb75b and 3923342 still hold."""

import pytest

from tests.release import cases, record

RELEASED = record.read()
SLOW = ("kernel", "likelihoods", "rival_methods", "two_amenities")


def differences(old, new, path=""):
    """Where ``new`` lacks or changes something in ``old``."""
    if isinstance(old, dict) and isinstance(new, dict):
        for key in old:
            if key in new:
                yield from differences(old[key], new[key], f"{path}/{key}")
            else:
                yield f"{path}/{key} is gone"
    elif isinstance(old, list) and isinstance(new, list) and len(old) == len(new):
        for i, pair in enumerate(zip(old, new, strict=True)):
            yield from differences(*pair, f"{path}/{i}")
    elif new != (pytest.approx(old, rel=1e-6, abs=1e-12) if isinstance(old, float) else old):
        yield f"{path} was {old!r} and is {new!r}"


@pytest.mark.parametrize(
    "name",
    [pytest.param(name, marks=[pytest.mark.slow] * (name in SLOW)) for name in RELEASED],
)
def test_results(name):
    assert list(differences(RELEASED[name], record.plain(cases.run(name)))) == []


def test_a_break_would_be_noticed():
    assert len(list(differences({"a": [1.0], "b": "x"}, {"a": [1.00001], "c": "x"}))) == 2
