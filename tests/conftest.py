import gc
import os
from pathlib import Path

import jax
import pytest
from hypothesis import settings

from kdeais_jax._jax.compiling import compiler_options, forget
from kdeais_jax._results.analysis.dossier import Dossier
from kdeais_jax._results.figures import canvas, plots

from . import quick

settings.register_profile("quick", derandomize=True, max_examples=60, deadline=None, database=None)
settings.load_profile("quick")
# Tracing makes objects by the million, and each full collection walks all that JAX has cached.
gc.set_threshold(100_000)
quick.install()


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


@pytest.fixture
def unoptimised(monkeypatch):
    """For a whole program that runs once or twice: it compiles in half the time, and runs in four times as long."""
    monkeypatch.setitem(compiler_options(), "xla_backend_optimization_level", 0)


@pytest.fixture
def no_pictures(monkeypatch):
    """Drawing is most of a report's time."""
    monkeypatch.setattr(canvas, "svg_of", lambda *arguments: b"")


@pytest.fixture
def no_diagnostics(monkeypatch, no_pictures):
    """Design points, importances and the like, which compile for ten seconds for each new form of surrogate."""
    monkeypatch.setattr(Dossier, "_tried", lambda *arguments: None)
    monkeypatch.setattr(plots, "boundary_panels", lambda *arguments: [None])
