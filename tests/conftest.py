import gc
import hashlib
import math
import os
import time
from pathlib import Path
from types import SimpleNamespace

# The tests run side by side, and threads that spin while they wait would slow each other.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import jax
import pytest
from hypothesis import HealthCheck, settings

from tests.quick import compile_quickly

gc.set_threshold(200_000, 50, 1000)  # tracing makes many objects, and few cycles

# The command would otherwise keep compiled programs in the home folder.
jax.config.update("jax_enable_compilation_cache", False)

# OPTIMISE=1 leaves the compiler as users have it, and DEFAULTS=1 leaves float64 off as well.
if not os.environ.get("DEFAULTS"):
    jax.config.update("jax_enable_x64", True)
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

_DEADLINE = pytest.StashKey[float]()
_ON_A_CPU = [  # these count a CPU's memory, iterations or copies of the model
    "tests/test_limits.py",
    "tests/analysis/test_costly_models.py::test_4dvar_holds",
    "tests/analysis/test_long_memory.py::test_the_default_finds",
    "tests/tables/test_windows.py::test_memory_follows",
]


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
    """Only when they pile up, since the next module would compile the small ones again.

    Linux lets a process map 65,530 regions of memory, and each program takes several.
    """
    yield
    regions = Path("/proc/self/maps")
    if not regions.exists() or regions.read_bytes().count(b"\n") > 12_000:
        jax.clear_caches()


@pytest.fixture
def optimised():
    """For a test that spends longer running its programs than compiling them."""
    before = jax.config.read("jax_disable_most_optimizations")
    jax.config.update("jax_disable_most_optimizations", False)
    yield
    jax.config.update("jax_disable_most_optimizations", before)


def _gpu():
    return SimpleNamespace(platform="gpu", memory_stats=lambda: {"bytes_limit": 2**33})


@pytest.fixture
def accelerator(monkeypatch):
    """Programs take the shape that they have on a GPU, and still run here."""
    device = _gpu()
    jax.clear_caches()
    monkeypatch.setattr(jax, "local_devices", lambda **_: [device])
    yield device
    jax.clear_caches()


def pytest_addoption(parser):
    parser.addoption("--as-accelerator", action="store_true", help="shape all programs for a GPU")
    parser.addoption("--sample", metavar="TEXT", help="run a twentieth of the tests, drawn by TEXT")
    parser.addoption(
        "--seconds", type=float, default=math.inf, help="without -n, start no test after this long"
    )


def pytest_configure(config):
    if config.option.as_accelerator:
        jax.local_devices = lambda **_: [_gpu()]
        config.option.deselect = [*(config.option.deselect or []), *_ON_A_CPU]
    if config.option.markexpr == "slow":  # a thorough test may stand in a file of slow ones
        config.option.markexpr = "slow and not thorough"


@pytest.hookimpl(trylast=True)
def pytest_collection_modifyitems(config, items):
    if text := config.option.sample:
        items.sort(key=lambda item: hashlib.sha256(f"{text} {item.nodeid}".encode()).digest())
        count = math.ceil(len(items) / 20)
        config.hook.pytest_deselected(items=items[count:])
        del items[count:]


def pytest_collection_finish(session):
    session.config.stash[_DEADLINE] = time.monotonic() + session.config.option.seconds


@pytest.hookimpl(tryfirst=True)
def pytest_runtest_protocol(item):
    """An answer other than None stands in for running the test."""
    return True if time.monotonic() > item.config.stash[_DEADLINE] else None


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
