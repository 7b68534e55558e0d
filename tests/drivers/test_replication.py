"""Whole runs as one program: vmapped, sharded, distributed and exported."""

import json
import os
import re
import socket
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import kdeais_jax as ka
from kdeais_jax._jax.compiling import compiler_options

from ..support import problem, tail

BENCHMARK = ka.benchmarks.get("rp22")
PAPER = ka.Config.paper(num_initial=10, num_iterations=2, pilot_size=20_000)
WORKER = """
import functools, json, os, sys
import jax
if len(sys.argv) > 1:
    # Left alone, the collectives listen on whatever address the host's name has.
    from jaxlib import _jax
    _jax.make_gloo_tcp_collectives = functools.partial(_jax.make_gloo_tcp_collectives, hostname="127.0.0.1")
    jax.distributed.initialize(
        sys.argv[1], 2, int(sys.argv[2]), coordinator_bind_address=sys.argv[1], cluster_detection_method="deactivate"
    )
import kdeais_jax as ka
config = ka.Config.paper(num_initial=10, num_iterations=2, pilot_size=20_000)
results = ka.replicate(ka.benchmarks.get("rp22").problem, config, seeds=range(5))
print(json.dumps([jax.device_count(), results.probability.tolist()]))
"""


@pytest.fixture(scope="module")
def separate():
    return [ka.estimate(BENCHMARK.problem, config=PAPER, seed=seed).probability for seed in range(5)]


def test_vmapped_groups_agree_with_separate_runs(separate):
    results = ka.replicate(BENCHMARK.problem, PAPER, seeds=range(5), group_size=2)
    np.testing.assert_allclose(results.probability, separate, rtol=1e-6)
    assert results.history["mis"].shape == (5, 3)
    with jax.enable_x64():
        assert np.isfinite(jax.grad(lambda h: ka.tuning.objective(results, jax.random.key(0), bandwidth=h).mean())(0.3))


@pytest.mark.parametrize("layout", ["four devices", "two processes"])
def test_devices_and_processes_agree_with_one_device(layout, separate):
    with socket.create_server(("127.0.0.1", 0)) as free:
        address = f"127.0.0.1:{free.getsockname()[1]}"
    devices, arguments = (4, [[]]) if layout == "four devices" else (1, [[address, "0"], [address, "1"]])
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": str(devices), "JAX_CPU_COLLECTIVES_IMPLEMENTATION": "gloo"}
    workers = [
        subprocess.Popen([sys.executable, "-c", WORKER, *more], env=environment, stdout=subprocess.PIPE, text=True)
        for more in arguments
    ]
    try:
        for worker in workers:
            count, probabilities = json.loads(worker.communicate(timeout=800)[0].splitlines()[-1])
            assert count == devices * len(workers)
            np.testing.assert_allclose(probabilities, separate, rtol=1e-6)
    finally:
        for worker in workers:
            worker.kill()


def test_the_default_method_replicates_and_agrees_with_estimate():
    config = ka.Config(budget=45, verify=8)
    results = ka.replicate(BENCHMARK.problem, config, seeds=range(12))
    summary = results.summary(BENCHMARK.reference)
    assert summary["converged"] == 1
    assert summary["coverage"] >= 0.9
    assert summary["max_error"] < 0.02
    one, alone = results[7], ka.estimate(BENCHMARK.problem, config=config, seed=7)
    np.testing.assert_allclose(one.x[:14], alone.x[:14], atol=1e-6)
    assert one.probability == pytest.approx(alone.probability, rel=0.01)
    assert np.isfinite(one.outputs).all()


def test_seeds_that_end_in_different_buffers_come_back_in_order_and_whole(x64):
    branches, config = ka.benchmarks.get("four_branch_normal").problem, ka.Config(budget=100, tolerance=0.014)
    results = ka.replicate(branches, config, seeds=range(8))
    assert results.num_evaluations.min() <= 64 < results.num_evaluations.max()
    assert results.x.shape == (8, 100, 2)
    for seed in (results.num_evaluations.argmin(), results.num_evaluations.argmax()):
        one, alone = results[seed], ka.run(branches, config, jax.random.key(seed))
        np.testing.assert_allclose(one.x[:14], alone.x[:14], atol=1e-6)
        assert one.probability == pytest.approx(alone.probability, rel=0.02)
        assert one.history["num_evaluations"][-1] == one.num_evaluations == len(one.x)
        np.testing.assert_allclose(one.surrogate(one.x)[0], one.outputs, atol=0.02)


def test_a_sweep_is_one_vmap_and_new_values_compile_nothing(caplog):
    @jax.jit(compiler_options=compiler_options())
    @jax.vmap
    def sweep(threshold, alpha, bandwidth, exploration, decay):
        settings = {"alpha": alpha, "bandwidth": bandwidth, "exploration": exploration, "exploration_decay": decay}
        config = ka.Config.paper(num_initial=15, num_iterations=3, pilot_size=50_000, **settings)
        return ka.run(problem(fails_below=threshold), config, jax.random.key(0)).probability

    values = np.array([[0.5, 1.0], [0.9, 0.6], [0.2, 0.4], [0.3, 0.5], [0.5, 0.7]], np.float32)
    np.testing.assert_allclose(sweep(*values), tail(3 - values[0]), rtol=0.05)
    with jax.log_compiles():
        sweep(*(values / 2))
    assert not caplog.records


@pytest.mark.parametrize("config", [PAPER, ka.Config(budget=30, verify=5, tune=True)], ids=["paper", "default"])
def test_run_exports_for_accelerators_with_no_host_callback(config):
    def whole(key):
        return ka.run(problem(lambda x: jnp.sqrt(9 + x[0]), failed_evaluations="safe"), config, key).interval

    exported = jax.export.export(jax.jit(whole), platforms=["cuda", "tpu"])(jax.random.PRNGKey(0))
    text = exported.mlir_module()
    assert not re.search(r"custom_call @\w*callback|stablehlo\.(send|recv|infeed|outfeed)", text)
    products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
    assert products
    assert all("HIGHEST" in line for line in products)


def test_vmapped_runs_make_no_batched_call_of_lapack():
    """Two of those at once deadlock on two cores."""

    def init(std, key):
        inputs = [ka.LogNormal(mean=1, std=std), ka.Normal(mean=0, std=1)]
        swept = ka.Problem(inputs, sum, fails_below=0, correlation=[[1, 0.5], [0.5, 1]], failed_evaluations="safe")
        return ka.kde_ais(swept, ka.Config(budget=30)).init(key)

    text = jax.jit(jax.vmap(init)).lower(jnp.ones(3), jax.random.split(jax.random.key(0), 3)).as_text()
    operands = re.findall(r"custom_call @lapack_.* : \(tensor<([\dx]+)xf", text)
    assert len(operands) >= 3
    assert all(shape.count("x") == 1 for shape in operands)


def test_step_calls_nothing_on_the_host():
    sampler, key = ka.kde_ais(BENCHMARK.problem, ka.Config(budget=30)), jax.random.key(0)
    state = jax.eval_shape(sampler.init, key)
    traced = jax.jit(sampler.step).trace(state, key)
    assert "callback" not in str(traced.jaxpr)
    assert jax.tree.leaves(traced.out_info) == jax.tree.leaves(state)
