"""Models whose output is an array, first run after the design was fixed. Their limits come from Monte Carlo alone."""

import jax
import jax.numpy as jnp
import numpy as np
from array_problems import NORMAL, Case

import kdeais_jax as ka


def fire():
    """The temperature of a steel beam behind insulation, at 240 times of a fire that grows and then dies down."""
    minutes = np.arange(1, 241) / 2

    def temperature(x):
        peak, duration, thickness, conductivity, softening, section, capacity, ambient = x
        gas = ambient + peak * (minutes / duration * jnp.exp(1 - minutes / duration)) ** 0.6

        def advance(steel, gas):
            flux = conductivity * (1 + softening * (gas + steel) / 2000) * (gas - steel) / thickness
            return (steel + 30 * flux * section / (7850 * capacity * (1 + (steel / 900) ** 2)),) * 2

        return jax.lax.scan(advance, ambient, gas)[1]

    inputs = [ka.LogNormal(mean=900, std=70), ka.Gumbel(mean=25, std=4), ka.Normal(mean=0.02, std=0.0015)]
    inputs += [ka.LogNormal(mean=0.1, std=0.01), ka.Uniform(lower=0.2, upper=0.8), ka.Normal(mean=150, std=5)]
    inputs += [ka.Normal(mean=480, std=15), ka.Normal(mean=20, std=5)]
    return Case("beam in a fire", inputs, temperature, None, 690.0, 150)


def rail():
    """The settlement at 101 places of a beam on soil whose stiffness is a lognormal field, under three loads."""
    places = np.linspace(0, 1, 101)
    curvature = np.diff(np.eye(101), 2, axis=0) * 100**2
    waves = np.cos(np.pi * np.outer(places, np.arange(10))) * 0.2 * np.exp(-((np.arange(10) / 6) ** 2))
    loading = np.exp(-(((places[:, None] - [0.25, 0.5, 0.75]) / 0.04) ** 2))

    def settlement(x):
        stiffness = 2e-4 * x[13] * curvature.T @ curvature + jnp.diag(jnp.exp(waves @ x[:10]))
        return jnp.linalg.solve(stiffness, loading @ x[10:13])

    inputs = [NORMAL] * 10 + [ka.Gumbel(mean=1, std=0.12)] * 3 + [ka.LogNormal(mean=1, std=0.1)]
    return Case("beam on soil", inputs, settlement, None, 0.7, 150)


def grid():
    """The currents in the 45 lines of a meshed power grid, with 12 demands, 3 wind farms and 3 kinds of line."""
    rng = np.random.default_rng(2)
    ends = [(bus, (bus + 1) % 30) for bus in range(30)] + [(bus, (bus + 7) % 30) for bus in range(0, 30, 2)]
    incidence = np.array([np.eye(30)[a] - np.eye(30)[b] for a, b in ends])[:, 1:]
    demand, kind = np.eye(12)[rng.integers(12, size=29)], np.eye(3)[rng.integers(3, size=45)]
    farms = np.eye(29)[:, [8, 14, 21]]

    def currents(x):
        admittance, power = kind @ x[15:], 3 * farms @ jnp.tanh((x[12:15] / 10) ** 3) - demand @ x[:12]
        return admittance * (incidence @ jnp.linalg.solve((incidence.T * admittance) @ incidence, power))

    inputs = [ka.LogNormal(mean=1, std=0.15)] * 12 + [ka.Weibull(mean=8, std=3)] * 3
    usual = np.array([1.0] * 12 + [8.0] * 3 + [1.0] * 3)
    with jax.enable_x64():
        rating = 0.68 + 1.3 * np.abs(currents(usual))
    return Case("power grid", [*inputs, *[ka.LogNormal(mean=1, std=0.05)] * 3], currents, -rating, rating, 150)


def servo():
    """A servo's answer to a step, at 300 times, within a mask for its overshoot and settling."""
    times = 0.02 * np.arange(300)

    def position(x):
        inertia, friction, gain, lag, most, load, sensor = x

        def advance(state, _):
            angle, speed, torque, integral = state
            error = 1 - sensor * angle
            asked = gain * (9 * error + 6 * integral - 3.5 * speed)
            torque += 0.02 * (most * jnp.tanh(asked / most) - torque) / lag
            speed += 0.02 * (torque - friction * speed - load) / inertia
            return (angle + 0.02 * speed, speed, torque, integral + 0.02 * error), angle

        return jax.lax.scan(advance, (0.0 * x[0],) * 4, times)[1]

    inputs = [ka.LogNormal(mean=mean, std=0.1 * mean) for mean in (1, 0.5, 1, 0.08, 6)]
    inputs += [ka.Normal(mean=0, std=0.3), ka.Normal(mean=1, std=0.005)]
    return Case("servo", inputs, position, np.where(times > 3, 0.91, -1), np.where(times > 3, 1.08, 1.6), 150)


HELD_OUT = [fire, rail, grid, servo]
