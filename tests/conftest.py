import gc
import os
from pathlib import Path

import jax
import pytest
from hypothesis import settings

from kdeais_jax._jax.compiling import forget

settings.register_profile("quick", derandomize=True, max_examples=60, deadline=None, database=None)
settings.load_profile("quick")
# Tracing makes objects by the million, and each full collection walks all that JAX has cached.
gc.set_threshold(100_000)


@pytest.fixture(scope="session", autouse=True)
def caches(pytestconfig):
    """One folder of compiled code for every worker, subprocess and later run, and never the user's own."""
    os.environ.update(KDEAIS_CACHE_DIR=str(pytestconfig.cache.mkdir("compiled")))


@pytest.fixture(scope="module", autouse=True)
def room_for_compiled_code():
    """Each kernel takes memory maps, and Linux aborts a process at about 65,000 of them."""
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 20_000:
        forget()
        gc.collect()


@pytest.fixture
def x64():
    with jax.enable_x64():
        yield
