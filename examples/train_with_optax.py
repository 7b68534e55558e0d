"""Train a bar's area with optax, through `run`, to the least expected cost: its steel, plus the risk that it yields."""

import jax
import jax.numpy as jnp
import optax

import kdeais_jax as ka

COST_OF_FAILURE = 1e6  # in units of what one mm^2 of the section costs
NUM_STEPS = 25
optimiser = optax.adam(optax.cosine_decay_schedule(0.04, NUM_STEPS), b1=0.5, b2=0.5)


def loss(log_area, key):
    area = jnp.exp(log_area)
    problem = ka.Problem(
        inputs={"R": ka.LogNormal(mean=300, std=30), "F": ka.Normal(mean=75e3, std=5e3)},
        limit_state=lambda x: x[0] - x[1] / area,  # It closes over what is trained.
        fails_below=0.0,
    )
    probability = ka.run(problem, ka.Config(budget=40), key).probability
    return jnp.log(area + COST_OF_FAILURE * probability), (area, probability)


@jax.jit  # Without it, each step's new limit state would be compiled again.
def train(log_area, state, key):
    gradient, (area, probability) = jax.grad(loss, has_aux=True)(log_area, key)
    change, state = optimiser.update(gradient, state)
    return log_area + change, state, area, probability


with jax.enable_x64():
    log_area = jnp.log(jnp.array(320.0, float))
    state = optimiser.init(log_area)
    for step in range(NUM_STEPS):
        log_area, state, area, probability = train(log_area, state, jax.random.key(step))
        if step % 5 == 4:
            print(f"step {step + 1}: area {area:.1f} mm^2, P_F {probability:.2e}")
