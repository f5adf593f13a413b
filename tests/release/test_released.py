"""What was released at commits edbb75b and 3923342 still holds. Later releases may only add."""

import pytest

from tests.release import cases, record, surface
from tests.release.surface import accepts_old_calls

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


@pytest.mark.parametrize("name", RELEASED["names"])
def test_name(name):
    assert list(surface.breaks(RELEASED["names"][name], surface.names()[name])) == []


def test_flags():
    old, new = RELEASED["flags"], surface.flags()
    assert list(differences(old, new)) == []
    commands = {flag.split()[0] for flag in old}
    added = [flag for flag in new if flag not in old and flag.split()[0] in commands]
    assert [flag for flag in added if new[flag]["required"]] == []


@pytest.mark.parametrize(
    "name",
    [pytest.param(name, marks=[pytest.mark.slow] * (name in SLOW)) for name in RELEASED["results"]],
)
def test_results(name):
    assert list(differences(RELEASED["results"][name], record.plain(cases.run(name)))) == []


def test_a_break_would_be_noticed():
    assert len(list(differences({"a": [1.0], "b": "x"}, {"a": [1.00001], "c": "x"}))) == 2
    required = ["data", "POSITIONAL_OR_KEYWORD", None]
    optional = ["alpha", "POSITIONAL_OR_KEYWORD", "0.05"]
    assert accepts_old_calls([required], [required, optional])
    assert not accepts_old_calls([required], [optional, required])
    assert not accepts_old_calls([optional], [optional, required])
    assert not accepts_old_calls([optional], [["alpha", "POSITIONAL_OR_KEYWORD", "0.1"]])
    assert accepts_old_calls([required], [["data", "POSITIONAL_OR_KEYWORD", "None"]])
    assert not accepts_old_calls([optional], [["alpha", "POSITIONAL_OR_KEYWORD", None]])
    assert list(surface.breaks({"members": {"se": None}}, {"members": {}})) == ["se"]
