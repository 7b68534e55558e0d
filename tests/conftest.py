import gc
import os

import jax
import pytest
from hypothesis import settings

settings.register_profile("quick", derandomize=True, max_examples=60, deadline=None, database=None)
settings.load_profile("quick")
# Tracing makes objects by the million, and each full collection walks all that JAX has cached.
gc.set_threshold(100_000)


@pytest.fixture(scope="session", autouse=True)
def caches(tmp_path_factory):
    """One folder of compiled code for every worker and subprocess, and never the user's own."""
    base = tmp_path_factory.getbasetemp()
    folder = (base.parent if "PYTEST_XDIST_WORKER" in os.environ else base) / "compiled"
    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.2)
    os.environ.update(KDEAIS_CACHE_DIR="", KDEAIS_TEST_CACHE=str(folder))


@pytest.fixture
def x64():
    with jax.enable_x64():
        yield
