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
