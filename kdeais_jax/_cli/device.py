"""Check the default device against the CPU, on a problem with a known answer."""

from typing import Any

import jax
import numpy as np

from .. import benchmarks
from .._drivers.traced import run
from .._jax.compiling import numerics
from .._methods.config import Config

_NUM_SEEDS = 8
# Rounding sends the two devices to different points, so they agree as two seeds do.
_ALLOWED_ERROR = 0.03


def compare_with_cpu(precision: str) -> dict[str, Any]:
    benchmark, config = benchmarks.get("cantilever"), Config(budget=64)

    def estimates(device: Any) -> np.ndarray:
        with numerics(precision), jax.default_device(device):
            return np.array(
                [run(benchmark.problem, config, jax.random.key(seed)).probability for seed in range(_NUM_SEEDS)]
            )

    device = jax.devices()[0]
    found = judged(estimates(device), estimates(jax.devices("cpu")[0]), benchmark.reference)
    return {"device": f"{device.platform}: {device.device_kind}", "precision": precision, **found}


def judged(there: np.ndarray, here: np.ndarray, reference: float) -> dict[str, float | bool]:
    errors = {
        "error on the device": np.median(np.abs(there / reference - 1)),
        "error on the CPU": np.median(np.abs(here / reference - 1)),
        "difference": np.median(np.abs(there / here - 1)),
    }
    return {
        **{name: round(float(error), 4) for name, error in errors.items()},
        "agrees": all(error <= _ALLOWED_ERROR for error in errors.values()),
    }
