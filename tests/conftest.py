import json
import os
from pathlib import Path

import jax
import matplotlib
import pandas as pd
import pytest

import hedojax as hj
from tests.optional import skip_if_for_lack_of_one

matplotlib.use("Agg")
# Compiling takes most of the tests' time, and these flags halve it. An unknown flag is fatal, hence
# the version. The notebooks and the installation check run with XLA's defaults.
if jax.__version__.startswith("0.10."):
    flags = "--xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1"
    os.environ.setdefault("XLA_FLAGS", flags)
# Workers, and `make test` and `make studies`, share what they compile.
jax.config.update("jax_compilation_cache_dir", str(Path(__file__).parents[1] / "build" / "jax"))
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.05)
# Commands that the tests start find a checkout that is not installed.
os.environ["PYTHONPATH"] = os.pathsep.join(
    filter(None, [str(Path(__file__).parents[1]), os.environ.get("PYTHONPATH")])
)
SHARED = Path(__file__).parents[2] / "shared" / "data"


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call():
    try:
        return (yield)
    except (Exception, pytest.fail.Exception) as error:
        skip_if_for_lack_of_one(error)
        raise


pytest_runtest_setup = pytest_runtest_call


def shared(name):
    if not (SHARED / name).exists():
        pytest.skip(f"{name} is not distributed with hedojax; put it in ../shared/data")
    return SHARED / name


@pytest.fixture(scope="session")
def lucas():
    return pd.read_csv(shared("lucas_county.csv"))


@pytest.fixture(scope="session")
def expected():
    return json.loads(shared("lucas_county_expected.json").read_text())


@pytest.fixture(scope="session")
def city():
    return hj.simulate.city(3000, seed=1, years=4, noise=0.05)


@pytest.fixture
def strict():
    """Double precision, with every implicit promotion an error."""
    with (
        jax.enable_x64(True),
        jax.numpy_dtype_promotion("strict"),
        jax.numpy_rank_promotion("raise"),
    ):
        yield


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    import matplotlib.pyplot as plt

    plt.close("all")


@pytest.fixture(autouse=True, scope="module")
def _forget_programs():
    """Each compiled program holds memory maps, and Linux by default allows a process 65,530."""
    yield
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 30_000:
        jax.clear_caches()
