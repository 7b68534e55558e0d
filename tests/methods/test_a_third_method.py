"""A method from outside the package: AK-MCS (Echard, Gayton and Lemaire, 2011), one point at a time."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import pytest

import kdeais_jax as ka
from kdeais_jax._jax import random
from kdeais_jax._jax.compiling import compiled
from kdeais_jax._methods.config import with_method
from kdeais_jax._methods.state import Closing
from kdeais_jax._proposal.mixture import fit_mixture
from kdeais_jax._surrogate.kernels import Matern52
from kdeais_jax._surrogate.model import plain_prior

from ..support import problem, tail


@dataclass(frozen=True)
class UCriterion:
    name, estimates, stops, draws = "u", ("probability",), True, False

    def prior(self, dimension):
        return plain_prior(dimension, Matern52())

    def blank(self, dimension, capacity, seed, zeros):
        return {"seed": seed, "next": zeros(1, dimension)}

    def first_batch(self, seed, size, dimension):
        return 2 * random.normal(seed, (size, dimension))

    def propose(self, state, seed):
        return state.memory["next"]

    @compiled("self")
    def update(self, state, readings, batch, seed):
        u = random.normal(state.memory["seed"], (4096, state.data.u.shape[1]))
        score = state.surrogate.score(u)
        sureness = jnp.where((jnp.abs(u[:, :1] - state.data.u[:, 0]) < 1e-9).any(axis=1), jnp.inf, jnp.abs(score))
        memory = state.memory | {"next": u[jnp.argmin(sureness)][None]}
        mixture = fit_mixture(u, jax.nn.sigmoid(-score))
        finished = sureness.min() > 2
        return state._replace(memory=memory, mixture=mixture, finished=finished), {"probability": jnp.mean(score < 0)}

    def close(self, state, readings, seed):
        return Closing(errors=[0.01 * state.probability], proposal=state.mixture)


@pytest.mark.usefixtures("x64")
def test_it_runs_through_estimate_and_run():
    config, easy = with_method(ka.Config(budget=40, batch_size=1), UCriterion), problem(fails_below=1.0)
    for result in (ka.estimate(easy, config=config), ka.run(easy, config, jax.random.key(0))):
        assert (result.method, result.converged) == ("u", True)
        assert result.probability == pytest.approx(tail(2), rel=0.03)
