"""What users may rely on. A name leaves these lists never, and joins them only on purpose."""

import argparse
import inspect

import pytest

import kdeais_jax as ka
from kdeais_jax._cli import _parser

from ..support import problem

NAMES = """Beta Config Copula Discrete Exponential Gamma Given Gumbel LogNormal Normal Parameter Problem RandomField
Result Session SolverError Truncated Uniform Weibull baselines benchmarks curve design estimate fit kde_ais replicate
run tune tuning"""
HOST = "budget seed tolerance verify batch_size config executor asynchronous timeout journal same_solver progress "
HOST += "precision"
SHARED = "exploration exploration_decay verify tune"
# Those after a star are keywords only.
ARGUMENTS = {
    "Problem": "inputs limit_state * fails_below fails_above correlation rank_correlation system failed_evaluations",
    "Config": f"* budget tolerance batch_size num_initial num_iterations {SHARED} max_probability",
    "Config.paper": f"* num_initial batch_size num_iterations pilot_size alpha bandwidth {SHARED} kernel",
    "estimate": "problem * budget seed tolerance max_probability verify batch_size config executor asynchronous "
    "timeout journal same_solver progress precision",
    "curve": f"problem * verify_at {HOST}",
    "design": f"problem * cost max_probability {HOST}",
    "Parameter": "name * lower upper",
    "Session": "problem * config budget tolerance max_probability batch_size verify seed journal precision",
    "Session.tell": "self id output * error",
    "Session.add": "self x outputs",
    "Discrete": "* values probabilities",
    "Copula": "family inputs * tau df rotation",
    "Given": "function",
    "RandomField": "marginal * points kernel terms",
    "fit": "data * family",
    "Truncated": "distribution * lower upper",
    "run": "problem config key",
    "kde_ais": "problem config",
    "replicate": "problem config seeds * reference journal group_size precision",
    "tune": "result * seed num_steps",
    "tuning.objective": "result key * alpha bandwidth exploration tails",
    "baselines.monte_carlo": "problem * budget seed",
    "baselines.gpais": "problem * num_initial batch_size num_iterations seed",
    "baselines.two_stage": "problem * budget split seed",
    "benchmarks.get": "name",
}
ATTRIBUTES = {
    "Result": """component_shares converged data_interval history importances interval meets_target method
    num_evaluations output_kinds outputs partial_factors plot probability probability_map problem
    proposal regions reliability_index report scatter_share sensitivities
    sobol_indices soft_failure status surrogate threshold_sensitivity to_dict verification x""",
    "Session": "add ask close finished result tell",
    "Problem": "inputs output_names system threshold values",
    "Config": "method paper sizes",
}
FLAGS = {
    "demo": "name --method --budget --json --seed --plot",
    "replicate": "name --method --budget --json --seeds --precision --reference --journal --plot",
    "device": "--json --precision",
    "init": "study",
    "check": "study --out --each-input",
    "run": "study --out --json --same-solver --retry-failed",
    "ask": "study --out",
    "tell": "study --out --json results",
    "status": "folder --json",
    "report": "folder",
}
RESULT_KEYS = """format_version method max_probability meets_target
probability interval converged status reliability_index num_evaluations
num_failed_evaluations verification inputs history importances component_shares regions sensitivities
threshold_sensitivity distributions correlations criterion outputs failures warnings effects no_answer scatter_share
value_shares sobol_indices partial_factors confirmations fits copulas data_interval"""


def test_names():
    assert ka.__all__ == NAMES.split()
    for name, attributes in ATTRIBUTES.items():
        assert [found for found in dir(getattr(ka, name)) if found[0] != "_"] == attributes.split()


@pytest.mark.parametrize("name", ARGUMENTS)
def test_arguments(name):
    target = ka
    for part in name.split("."):
        target = getattr(target, part)
    parameters = inspect.signature(target).parameters.values()
    expected = [part.split() for part in (ARGUMENTS[name] + " *").split("*")[:2]]
    kinds = (inspect.Parameter.POSITIONAL_OR_KEYWORD, inspect.Parameter.KEYWORD_ONLY)
    assert [[p.name for p in parameters if p.kind is kind] for kind in kinds] == expected


def test_flags():
    (commands,) = (action for action in _parser()._actions if isinstance(action, argparse._SubParsersAction))
    found = {
        name: [(a.option_strings or [a.dest])[0] for a in sub._actions[1:]] for name, sub in commands.choices.items()
    }

    def ordered(words):
        """Only the order of the arguments that are no flags matters."""
        return sorted(words, key=lambda word: word * word.startswith("-"))

    assert {name: ordered(words) for name, words in found.items()} == {
        name: ordered(flags.split()) for name, flags in FLAGS.items()
    }


def test_result_keys():
    assert ka.estimate(problem()).to_dict().keys() == set(RESULT_KEYS.split())
