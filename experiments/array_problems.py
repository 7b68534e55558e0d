"""Models whose output is an array. The design was made with these in view."""

import tomllib
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from common import ROOT, saved
from held_out_inputs import any_exceeds
from scipy import special

import kdeais_jax as ka

NORMAL = ka.Normal(mean=0, std=1)


class Case(NamedTuple):
    name: str
    inputs: list
    model: Any  # in JAX, of one point
    below: Any
    above: Any
    budget: int
    reference: float | None = None

    def problem(self):
        model = jax.jit(self.model)
        limits = {"fails_below": self.below, "fails_above": self.above}
        return ka.Problem(
            self.inputs, lambda x: {"y": model(x)}, **{side: {"y": at} for side, at in limits.items() if at is not None}
        )

    def worst(self, x):
        """As a user would reduce it: the greatest use of a limit."""
        y = self.model(x)
        if self.below is None:
            return jnp.max(y / self.above) - 1
        return jnp.max(self.below - y if self.above is None else jnp.maximum(self.below - y, y - self.above))

    def as_one_number(self):
        return ka.Problem(self.inputs, jax.jit(self.worst), fails_above=0.0)

    def truth(self):
        return self.reference or saved(f"arrays/references/{self.name}", lambda: sampled(self))[0]


def sampled(case):
    """P_F and its standard error, by importance sampling on the model, from unit Gaussians at its design points.

    Those are of the entries that are the worst where Monte Carlo comes nearest to failing.
    """
    rng, dimension = np.random.default_rng(0), len(case.inputs)

    def excess(u):
        y = case.model(jnp.stack([x.from_normal(z) for x, z in zip(case.inputs, u, strict=True)]))
        sides = [sign * (y - limit) for sign, limit in ((-1, case.below), (1, case.above)) if limit is not None]
        return jnp.concatenate(sides)

    def design_point(start):
        def improve(_, u):
            value, slope = jax.value_and_grad(lambda u: excess(u)[entry])(u)
            return (u + slope * (slope @ u - value) / (slope @ slope)) / 2

        entry = jnp.argmax(excess(start))
        return jax.lax.fori_loop(0, 8, improve, start)

    with jax.enable_x64():
        worst, u = (
            jax.jit(lambda u: jax.lax.map(lambda u: excess(u).max(), u, batch_size=250)),
            rng.normal(size=(50_000, dimension)),
        )
        centres = np.asarray(jax.lax.map(design_point, u[np.argsort(-worst(u))[:225]]))
        centres, batches = np.vstack([centres, np.zeros((25, dimension))]), []
        while len(batches) < 20 or (
            len(batches) < 120 and np.std(batches) / len(batches) ** 0.5 > 0.003 * np.mean(batches)
        ):
            u = np.repeat(centres, 20, axis=0) + rng.normal(size=(5000, dimension))
            weights = 250 * np.exp(-special.logsumexp(u @ centres.T - (centres**2).sum(axis=1) / 2, axis=1))
            batches.append(np.mean(weights * (np.asarray(worst(u)) > 0)))
    return np.mean(batches), np.std(batches) / len(batches) ** 0.5


def au_beck():
    """A linear oscillator under white noise (Au and Beck, 2001)."""
    lags, omega, zeta = np.maximum(0.05 * (np.arange(301)[:, None] - np.arange(301)), 0), 7.85, 0.02
    damped = omega * (1 - zeta**2) ** 0.5
    response = np.exp(-zeta * omega * lags) * np.sin(damped * lags) / damped * (2 * np.pi * 0.05) ** 0.5
    return Case("au_beck", [NORMAL] * 301, lambda x: response @ x, -1.6, 1.6, 400, 2.61e-3)


def ageing_rows():
    """The margin's mean at each time, and its slopes in R's score and the load's 11 leading terms."""
    times = np.arange(101) / 2
    variances, shapes = np.linalg.eigh(np.exp(-(((times[:, None] - times) / 10) ** 2)))
    modes = 0.5 * (shapes * np.sqrt(np.abs(variances)) * np.sign(shapes[0]))[:, ::-1][:, :11]
    return 2 - 0.01 * times, np.column_stack([np.full(101, 0.3), -modes])


def ageing():
    """A resistance that wears under a random load (Sudret)."""
    means, rows = ageing_rows()
    return Case("ageing", [NORMAL] * 12, lambda x: means + rows @ x, 0.0, None, 60, ageing_up_to(100))


def ageing_up_to(step):
    means, rows = ageing_rows()
    return saved(
        f"arrays/references/ageing_{step}", lambda: any_exceeds((-rows / means[:, None])[: step + 1], 1.0, 400_000)
    )


def yielding():
    """An elastic-plastic oscillator with hardening, under a ground motion of 24 random harmonics."""
    times, omegas = 0.025 * np.arange(300), np.linspace(2, 12, 12)
    envelope = (times / 2) * np.exp(1 - times / 2)
    waves = envelope[:, None] * np.hstack([np.cos(np.outer(times, omegas)), np.sin(np.outer(times, omegas))]) / 12**0.5

    def sway(x):
        def advance(state, push):
            y, v, elastic = state
            v += 0.025 * (push - 0.63 * v - 39.5 * (0.5 * y + 0.5 * elastic))
            return (y + 0.025 * v, v, jnp.clip(elastic + 0.025 * v, -0.16, 0.16)), y

        return jax.lax.scan(advance, (0.0 * x[0],) * 3, waves @ x)[1]

    return Case("yielding oscillator", [NORMAL] * 24, sway, -0.22, 0.22, 300)


def gain():
    """The gain of examples/filter, from the circuit's equations, at 300 frequencies and within a mask."""
    parts = tomllib.loads((ROOT / "examples/filter/study.toml").read_text())["inputs"].values()
    frequencies = np.geomspace(1e3, 3e4, 300)

    def decibels(x):
        ra, rb, cf, cg = x.reshape(2, 4).T[:, :, None]
        squared = (2 * np.pi * frequencies) ** 2
        loss = (1 - squared * ra * rb * cf * cg * 1e-12) ** 2 + squared * (cg * (ra + rb) * 1e-6) ** 2
        return -10 * jnp.log10(loss.prod(axis=0))

    above = np.where(frequencies < 1.1e4, 5.7, -4.2 - 85 * np.log10(frequencies / 1.1e4).clip(0, 0.2))
    below = np.where(frequencies < 9.2e3, -1.1, -np.inf)
    return Case("filter's gain", [ka.Normal(mean=p["mean"], std=p["std"]) for p in parts], decibels, below, above, 150)


def truss():
    """A cross-braced girder of 51 members, each sized to its force. 9 loads and 21 stiffnesses are random."""
    nodes = np.array([(i, 0.9 * j) for i in range(11) for j in (0, 1)], float)
    bays = [[(2 * i, 2 * i + 2), (2 * i + 1, 2 * i + 3), (2 * i, 2 * i + 3), (2 * i + 1, 2 * i + 2)] for i in range(10)]
    ends = np.array([*(member for bay in bays for member in bay), *((2 * i, 2 * i + 1) for i in range(11))])
    spans = nodes[ends[:, 1]] - nodes[ends[:, 0]]
    lengths, strains = np.linalg.norm(spans, axis=1), np.zeros((51, 22, 2))
    strains[np.arange(51), ends[:, 1]], strains[np.arange(51), ends[:, 0]] = (
        spans / lengths[:, None],
        -spans / lengths[:, None],
    )
    free = np.delete(np.arange(44), [0, 1, 40, 41])  # Both ends are pinned.
    strains, groups = strains.reshape(51, 44)[:, free], np.append(np.arange(40) // 2, [20] * 11)
    loading = np.eye(44)[free][:, 4 * np.arange(1, 10) + 1]

    def forces(x):
        stiffness = x[9:][groups] / lengths
        return stiffness * (strains @ jnp.linalg.solve((strains.T * stiffness) @ strains, -loading @ x[:9]))

    inputs = [ka.Gumbel(mean=1, std=0.2)] * 9 + [ka.LogNormal(mean=1, std=0.1)] * 21
    with jax.enable_x64():
        mean, slopes = np.asarray(forces(np.ones(30))), np.asarray(jax.jacfwd(forces)(np.ones(30)))
    limits = np.abs(mean) + 5.2 * np.linalg.norm(slopes * np.repeat([0.2, 0.1], [9, 21]), axis=1)
    return Case("truss's members", inputs, forces, -limits, limits, 150)


def fin():
    """The temperature of a plate with three random heat sources, at 1,600 places."""
    places = np.stack(np.meshgrid(*[np.linspace(0, 1, 40)] * 2), axis=-1).reshape(-1, 1, 2)

    def temperature(x):
        centres = jnp.array([[0.25, 0.3], [0.7, 0.35], [0.5, 0.75]]) + x[3:6, None] * np.array([1, 0.5])
        return x[7] + jnp.sum(x[:3] / x[6] / jnp.sqrt(1 + jnp.sum((places - centres) ** 2, axis=2) / 0.15**2), axis=1)

    inputs = [ka.LogNormal(mean=40, std=5)] * 3 + [ka.Normal(mean=0, std=0.03)] * 3
    return Case(
        "heated plate",
        [*inputs, ka.LogNormal(mean=1, std=0.08), ka.Normal(mean=20, std=4)],
        temperature,
        None,
        118.0,
        150,
    )


def beam():
    """The bending stress at 1,001 places of a tapered beam, under four loads that wander."""
    places = np.linspace(0, 1, 1001)

    def stress(x):
        at = np.array([0.2, 0.4, 0.6, 0.8])[:, None] + x[4:8, None]
        moment = x[:4] @ jnp.minimum(places * (1 - at), at * (1 - places))
        return moment / (x[8] * (x[9] + x[10] * np.sin(np.pi * places)) ** 2)

    inputs = [ka.Gumbel(mean=1, std=0.15)] * 4 + [ka.Normal(mean=0, std=0.02)] * 4 + [ka.Normal(mean=1, std=0.03)]
    return Case("tapered beam", [*inputs, *[ka.Normal(mean=0.5, std=0.02)] * 2], stress, None, 0.95, 150)


def resonance():
    """The amplitude of a chain of three masses, at 200 frequencies."""
    omegas, links = np.linspace(0.2, 2.2, 200)[:, None, None], np.eye(3) - np.eye(3, k=-1)

    def amplitude(x):
        system = (links.T * x[:3]) @ links * (1 + 1j * x[6]) - omegas**2 * jnp.diag(x[3:6])
        return jnp.abs(jnp.linalg.solve(system, np.eye(3)[None, :, 2:])[:, 2, 0])

    inputs = [ka.LogNormal(mean=1, std=0.04)] * 6 + [ka.LogNormal(mean=0.25, std=0.02)]
    return Case("resonance", inputs, amplitude, None, 14.4, 150)


def network():
    """The heads at the 100 nodes of a branching water main, with 12 districts' demands and 8 roughnesses."""
    rng = np.random.default_rng(1)
    paths = np.eye(100)
    for node in range(1, 100):
        paths[node] += paths[rng.integers(max(node - 12, 0), node)]
    district, material = (np.eye(count)[rng.integers(count, size=100)] for count in (12, 8))
    served = paths.sum(axis=0)

    def heads(x):
        return 60 - paths @ (material @ x[12:] * ((district @ x[:12] @ paths) / served) ** 1.852)

    inputs = [ka.LogNormal(mean=1, std=0.2)] * 12 + [ka.LogNormal(mean=1, std=0.15)] * 8
    return Case("water main", inputs, heads, 60 - 1.9 * paths.sum(axis=1) - 1.0, None, 150)


def buckling():
    """The stress in the outer fibre of a bowed column under an axial and a side load, at 200 heights."""
    heights = np.linspace(0, 1, 200)
    modes = np.sin(np.pi * np.outer(heights, [1, 2, 3]))

    def stress(x):
        bow = modes @ (x[:3] / (1 - x[3] / (x[4] * np.array([1, 4, 9]))))
        return x[3] + jnp.abs(x[3] * bow + x[5] * heights * (1 - heights))

    inputs = [ka.Normal(mean=0, std=std) for std in (0.1, 0.1, 0.05)] + [ka.LogNormal(mean=1, std=0.1)]
    inputs += [ka.LogNormal(mean=4, std=0.3), ka.Normal(mean=0, std=0.3)]
    return Case("bowed column", inputs, stress, None, 1.8, 150)


DESIGN = [ageing, gain, truss, yielding, beam, au_beck, fin, resonance, network, buckling]
