import gc
import os
from pathlib import Path

# The tests run side by side, and threads that spin while they wait would slow each other.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import jax
import pytest
from hypothesis import HealthCheck, settings

from tests.quick import compile_quickly

jax.config.update("jax_enable_x64", True)
gc.set_threshold(200_000, 50, 1000)  # tracing makes many objects, and few cycles

# The command would otherwise keep compiled programs in the home folder.
jax.config.update("jax_enable_compilation_cache", False)

# Tests on real data run the command in its own process, with the compiler as users have it.
# OPTIMISE=1 does that for all.
if not os.environ.get("OPTIMISE"):
    compile_quickly()

settings.register_profile(
    "quick",
    max_examples=12,
    deadline=None,
    derandomize=True,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("quick")


@pytest.fixture(autouse=True, scope="session")
def _own_cache(tmp_path_factory):
    os.environ["XDG_CACHE_HOME"] = str(tmp_path_factory.mktemp("cache"))


@pytest.fixture(scope="session")
def data():
    folder = Path(__file__).resolve().parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the real observations in ../shared/data are absent")
    return folder


@pytest.fixture(autouse=True, scope="module")
def _free_compiled_programs():
    yield
    jax.clear_caches()


@pytest.fixture
def optimised():
    """For a test that spends longer running its programs than compiling them."""
    before = jax.config.read("jax_disable_most_optimizations")
    jax.config.update("jax_disable_most_optimizations", False)
    yield
    jax.config.update("jax_disable_most_optimizations", before)


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report():
    return _unskipped((yield))


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    return _unskipped((yield))


def _unskipped(report):
    """With NO_SKIPS=1, a missing tool or file is a failure."""
    if os.environ.get("NO_SKIPS") and report.skipped and not hasattr(report, "wasxfail"):
        report.outcome, report.longrepr = "failed", f"It would skip: {report.longrepr[-1]}"
    return report
