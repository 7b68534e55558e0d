"""The paper's six experiments, its figures and its claims: docs/paper.md."""

import functools

import jax
import numpy as np
from common import CACHE, arguments, figures, jitted, publish, save_figure, saved, table
from paper_figures import convergence_figure, final_figure, snapshots_figure

import kdeais_jax as ka

PILOT = 10**7
# name: (seed points, iterations). Batches have 5 points.
SETTINGS = {
    "herbie": (5, 100),
    "herbie_2.122": (5, 100),
    "four_branch": (5, 100),
    "four_branch_3.1": (5, 100),
    "cantilever": (50, 50),
    "shaft": (50, 200),
    # Not among the six, but the threshold that the paper's printed Herbie value belongs to.
    "herbie_2.1": (5, 100),
}
SIX = list(SETTINGS)[:6]
SPLITS = (0.3, 0.5, 0.7)
# An estimator has settled once its median error over the seeds stays within this.
SETTLED = 0.05
# The paper's 0.2 in the units of the four-branch inputs, which at their centre are 6.4 to one of u.
NARROW = 0.03


def paper_config(name, iterations, **changes):
    return ka.Config.paper(num_initial=SETTINGS[name][0], num_iterations=iterations, pilot_size=PILOT, **changes)


@functools.cache
def methods_for(name, quick):
    """By name, functions from a seed to a result."""
    problem = jitted(ka.benchmarks.get(name).problem)
    initial, iterations = SETTINGS[name][0], 2 if quick else SETTINGS[name][1]
    budget = initial + 5 * iterations

    def paper(**changes):
        return functools.partial(ka.estimate, problem, config=paper_config(name, iterations, **changes))

    return {
        "paper": paper(),
        "tuned": paper(tune=True),
        "narrow": paper(bandwidth=NARROW),
        "GPAIS": functools.partial(ka.baselines.gpais, problem, num_initial=initial, num_iterations=iterations),
        "Monte Carlo": functools.partial(ka.baselines.monte_carlo, problem, budget=budget),
        "default": functools.partial(ka.estimate, problem, budget=budget),
    } | {
        two_stage_name(split): functools.partial(ka.baselines.two_stage, problem, budget=budget, split=split)
        for split in SPLITS
    }


def measure(name, method, options, seeds=range(10)):
    """Each seed's figures, and the evaluations that failed: all, and those of each part of a system."""
    benchmark = ka.benchmarks.get(name)

    def run(seed):
        result = methods_for(name, options.quick)[method](seed=seed)
        parts = jax.vmap((benchmark.components or benchmark.problem).limit_state)(result.x)
        limit = benchmark.problem.threshold
        counts = {"failures": np.sum(result.outputs > limit), "by_part": np.sum(np.asarray(parts) > limit, axis=0)}
        return figures(result) | counts | {"history": result.history}

    folder = f"{'quick/' * options.quick}paper/{name}/{method.replace('/', '-')}"
    seeds = [seed for seed in seeds if not options.saved_only or (CACHE / folder / f"{seed}.json").exists()]
    return [saved(f"{folder}/{seed}", functools.partial(run, seed)) for seed in seeds[: 2 if options.quick else None]]


def two_stage_name(split):
    return f"two-stage {100 * split:.0f}/{100 - 100 * split:.0f}"


def curves(runs, reference):
    """For each estimator: evaluations, and (seeds, batches) of estimate over reference."""

    def stacked(method, key):
        histories = [run["history"] for run in runs[method]]
        counts = max((history["num_evaluations"] for history in histories), key=len)
        # A run that stopped early keeps its answer.
        values = [np.pad(history[key], (0, len(counts) - len(history[key])), "edge") for history in histories]
        return np.array(counts), np.array(values) / reference

    found = {
        "MF-MIS": stacked("paper", "mf_mis"),
        "MIS": stacked("paper", "mis"),
        "held-out MF-MIS": stacked("paper", "mf_mis_held_out"),
    }
    return found | {method: stacked(method, "probability") for method in runs if method != "paper"}


def settles_at(counts, ratios):
    unsettled = np.flatnonzero(np.median(np.abs(ratios - 1), axis=0) > SETTLED)
    return int(np.append(counts, 0)[unsettled[-1] + 1 if len(unsettled) else 0]) or None


def claims(all_curves):
    rivals = ["MIS", "GPAIS", *map(two_stage_name, SPLITS)]
    six = {name: found for name, found in all_curves.items() if name in SIX}
    rows = []
    for name, claimed in [
        ("herbie", 100),
        ("herbie_2.1", 100),
        ("herbie_2.122", 200),
        ("cantilever", 75),
        ("shaft", 100),
    ]:
        if name in all_curves:
            at = settles_at(*all_curves[name]["MF-MIS"])
            rows.append(
                [
                    f"{name} settles by {claimed} evaluations",
                    "yes" if at and at <= claimed else "no",
                    f"settles at {at}" if at else "does not settle",
                ]
            )

    def verdict(claim, methods, is_met, detail):
        if not six or not all(method in found for method in methods for found in six.values()):
            rows.append([claim, "not measured", ""])
            return
        holds = [name for name, found in six.items() if is_met(found)]
        word = "yes" if len(holds) == len(six) else "in part" if holds else "no"
        rows.append(
            [
                claim,
                word,
                f"{detail} in {len(holds)} of {len(six)} settings"
                + (f": {', '.join(holds)}" if word == "in part" else ""),
            ]
        )

    def finals(found, method):
        return found[method][1][:, -1]

    def is_least(found):
        return all(finals(found, "MF-MIS").std() < finals(found, rival).std() for rival in rivals)

    def is_biased(method, sign, found):
        errors = sign * (finals(found, method) - 1)
        return errors.mean() > 2 * errors.std(ddof=1) / len(errors) ** 0.5

    verdict("MF-MIS has the least variance", rivals, is_least, "less than MIS, GPAIS and each two-stage split")
    for method, word, sign in [("MIS", "low", -1), ("GPAIS", "high", 1)]:
        detail = f"the mean is over two standard errors too {word}"
        verdict(f"{method} runs {word}", [method], functools.partial(is_biased, method, sign), detail)
    return table(["the paper's claim", "holds", "our figure"], rows)


def errors_of(name, runs):
    return np.array([run["probability"] for run in runs]) / ka.benchmarks.get(name).reference - 1


def coverage(name, runs):
    reference = ka.benchmarks.get(name).reference
    return f"{sum(run['interval'][0] <= reference <= run['interval'][1] for run in runs)}/{len(runs)}"


def errors_table(all_runs, all_curves):
    def cell(found, method):
        if method not in found:
            return ""
        error = found[method][1][:, -1] - 1
        return f"{100 * np.median(np.abs(error)):.1f} ({100 * error.mean():+.1f})"

    def row(method):
        seeds = sorted({len(found[method][1]) for found in all_curves.values() if method in found})
        return [method, " or ".join(map(str, seeds)), *(cell(found, method) for found in all_curves.values())]

    spent = (np.median([run["num_evaluations"] for run in runs.get("default", [])] or 0) for runs in all_runs.values())
    rows = [*map(row, max(all_curves.values(), key=len)), ["default's evaluations", "", *(f"{n:g}" for n in spent)]]
    return table(["", "seeds", *all_curves], rows)


def summary_table(all_runs):
    def row(name, runs):
        errors, ends = np.abs(errors_of(name, runs)), [run["interval"][0] / run["probability"] for run in runs]
        failures = np.median([run["failures"] for run in runs])
        shown = [f"{np.median(errors):.1%}", f"{errors.max():.1%}", f"{np.median(ends):.2f}", coverage(name, runs)]
        return [name, runs[0]["num_evaluations"], f"{failures:g}", *shown]

    header = ["problem", "evaluations", "that fail", "median error", "worst", "lower end / estimate", "holds"]
    return table(header, [row(name, runs["paper"]) for name, runs in all_runs.items()])


def bandwidth_table(options):
    def row(label, method):
        runs = measure("four_branch_3.1", method, options)
        errors, failures = np.abs(errors_of("four_branch_3.1", runs)), np.median([run["failures"] for run in runs])
        return [label, len(runs), f"{failures:g}", f"{np.median(errors):.1%}", f"{errors.max():.1%}"]

    rows = [row("0.2, the paper's", "paper"), row(NARROW, "narrow"), row("`tune=True`", "tuned")]
    return table(["bandwidth", "seeds", "evaluations that fail", "median error", "worst"], rows)


def modes_table(runs):
    yielding, twist = np.array([run["by_part"] for run in runs]).T
    errors = errors_of("shaft", runs)
    rows = [
        [
            label,
            chosen.sum(),
            f"{np.median(twist[chosen]):g}",
            f"{np.median(yielding[chosen]):g}",
            f"{errors[chosen].mean():+.1%}",
        ]
        for label, chosen in [("never saw it yield", yielding == 0), ("saw it yield", yielding > 0)]
        if chosen.any()
    ]
    return table(["runs that", "number", "failures by twist", "by yielding", "mean error"], rows)


def options_for(description, parts):
    return arguments(description, parts, saved_only="run nothing new, and report the seeds that are saved")


def main():
    options = options_for(__doc__, [*SETTINGS, "pictures"])
    quick, rivals = options.quick, ["GPAIS", "Monte Carlo", "default", *map(two_stage_name, SPLITS)]
    all_runs = {
        name: {
            method: runs for method in ["paper", *rivals * (name in SIX)] if (runs := measure(name, method, options))
        }
        for name in options.parts
        if name in SETTINGS
    }
    partial = quick or len(all_runs) < len(SETTINGS)
    all_runs = {name: runs for name, runs in all_runs.items() if "paper" in runs}
    if all_runs:
        all_curves = {name: curves(runs, ka.benchmarks.get(name).reference) for name, runs in all_runs.items()}
        publish("paper.md", "summary", summary_table(all_runs), partial)
        publish("paper.md", "claims", claims(all_curves), partial)
    if six := {name: all_curves[name] for name in all_runs if name in SIX}:
        publish("paper.md", "errors", errors_table({name: all_runs[name] for name in six}, six), partial)
        splits = {two_stage_name(split): split for split in SPLITS}
        save_figure(convergence_figure(six, splits), "paper_convergence", partial)
    if "four_branch_3.1" in all_runs:
        publish("paper.md", "bandwidth", bandwidth_table(options), quick)
    if "shaft" in all_runs:
        publish("paper.md", "modes", modes_table(all_runs["shaft"]["paper"]), quick)
    if "pictures" in options.parts and not options.saved_only:
        stages = (0, 1, 2) if quick else (0, 4, 8, 20, 100)
        results = {
            name: [
                ka.estimate(jitted(ka.benchmarks.get(name).problem), config=paper_config(name, stage))
                for stage in stages
            ]
            for name in ("herbie", "four_branch")
        }
        save_figure(snapshots_figure(results), "paper_snapshots", quick)
        save_figure(final_figure({name: runs[-1] for name, runs in results.items()}), "paper_final", quick)


if __name__ == "__main__":
    main()
