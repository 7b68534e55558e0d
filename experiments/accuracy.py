"""The default method's error, cost and coverage: the tables of docs/accuracy.md."""

import held_out
import numpy as np
from common import arguments, figures, jitted, publish, saved, table

import kdeais_jax as ka

HEADER = ["problem", "P_F", "evaluations", "median error", "worst error", "covered", "converged"]


def measure(group, name, problem, reference, seeds, **settings):
    problem = jitted(problem)

    def run(seed):
        result = ka.estimate(problem, seed=seed, **settings)
        return figures(result) | {"integration": result._answer.integration_error / max(result.probability, 1e-300)}

    runs = [saved(f"accuracy/{group}/{name}/{seed}", lambda seed=seed: run(seed)) for seed in range(seeds)]
    found = {key: np.array([run[key] for run in runs]) for key in runs[0]}
    found["error"] = np.abs(found["probability"] / reference - 1)
    found["covered"] = (found["interval"][:, 0] <= reference) & (reference <= found["interval"][:, 1])
    found["row"] = [
        name,
        f"{reference:.2e}",
        f"{np.median(found['num_evaluations']):g}",
        f"{np.median(found['error']):.2%}",
        f"{found['error'].max():.1%}",
        f"{found['covered'].sum()}/{seeds}",
        f"{found['converged'].sum()}/{seeds}",
    ]
    print(*found["row"], sep="  ", flush=True)
    return found


def summary(measured):
    error, converged, covered, integration = (
        np.concatenate([m[key] for m in measured]) for key in ("error", "converged", "covered", "integration")
    )
    cost = np.exp(np.mean([np.log(np.median(m["num_evaluations"])) for m in measured]))
    return (
        f"{table(HEADER, [m['row'] for m in measured])}\n\n"
        f"Geometric mean of the evaluations: {cost:.1f}. The interval held the reference in {covered.sum()} of "
        f"{len(covered)} runs ({covered.mean():.1%}).\nConverged but off by more than 10%: "
        f"{np.sum(converged & (error > 0.1))} of {converged.sum()}. Largest standard error of the "
        f"integration: {integration.max():.2%}."
    )


def main():
    options = arguments(__doc__, ["benchmarks", "systems", "held-out", "float32", "stretch"])
    benchmarks = [ka.benchmarks.get(name) for name in ka.benchmarks.names() if name != "rp63"]
    single = [ka.benchmarks.get(name) for name in ("cantilever", "four_branch_normal", "rp8", "rp22")]
    groups = {
        "benchmarks": ([(b.name, b.problem, b.reference) for b in benchmarks], 20, {}),
        "systems": ([(b.name, b.components, b.reference) for b in benchmarks if b.components], 20, {}),
        "held-out": ([(b.name, b.problem, b.reference) for b in held_out.problems()], 20, {}),
        "float32": ([(b.name, b.problem, b.reference) for b in single], 100, {"precision": "float32"}),
        "stretch": ([(b.name, b.problem, b.reference) for b in [ka.benchmarks.get("rp63")]], 1, {"budget": 1000}),
    }
    for group in options.parts:
        cases, seeds, settings = groups[group]
        if options.quick:
            cases, seeds = cases[:1] * (group != "stretch"), 2
        if cases:
            publish(
                "accuracy.md",
                group,
                summary([measure(group, *case, seeds, **settings) for case in cases]),
                options.quick,
            )


if __name__ == "__main__":
    main()
