"""The paper's six experiments, its figures and its claims: docs/paper.md."""

import numpy as np
from common import CACHE, arguments, figures, jitted, publish, save_figure, saved, table
from paper_figures import convergence_figure, final_figure, snapshots_figure

import kdeais_jax as ka

# name: (seed points, iterations, pilot). Batches have 5 points. The pilot suits each P_F.
SETTINGS = {
    "herbie": (5, 100, 10**5),
    "herbie_2.122": (5, 100, 10**6),
    "four_branch": (5, 100, 10**5),
    "four_branch_3.1": (5, 100, 3 * 10**5),
    "cantilever": (50, 50, 10**6),
    "shaft": (50, 200, 4 * 10**6),
    # Not among the six, but the threshold that the paper's printed Herbie value belongs to.
    "herbie_2.1": (5, 100, 2 * 10**5),
}
SPLITS = (0.3, 0.5, 0.7)
# An estimator has settled once its median error over the seeds stays within this.
SETTLED = 0.05


def paper_config(name, iterations=None):
    initial, full, pilot = SETTINGS[name]
    return ka.Config.paper(
        num_initial=initial, num_iterations=full if iterations is None else iterations, pilot_size=pilot
    )


def measure(name, quick, saved_only):
    problem = jitted(ka.benchmarks.get(name).problem)
    initial, iterations = SETTINGS[name][0], 2 if quick else SETTINGS[name][1]
    budget = initial + 5 * iterations
    methods = {
        "paper": lambda seed: ka.estimate(problem, config=paper_config(name, iterations), seed=seed),
        "GPAIS": lambda seed: ka.baselines.gpais(problem, num_initial=initial, num_iterations=iterations, seed=seed),
        "Monte Carlo": lambda seed: ka.baselines.monte_carlo(problem, budget=budget, seed=seed),
        "default": lambda seed: ka.estimate(problem, budget=budget, seed=seed),
    }
    for split in SPLITS:
        methods[two_stage_name(split)] = lambda seed, split=split: ka.baselines.two_stage(
            problem, budget=budget, split=split, seed=seed
        )

    def run(method, seed):
        result = methods[method](seed)
        return figures(result) | {"history": result.history}

    found = {}
    for method in ["paper"] if name == "herbie_2.1" else methods:
        folder = f"{'quick/' * quick}paper/{name}/{method.replace('/', '-')}"
        seeds = range(2 if quick else 10)
        if saved_only and not (CACHE / folder / f"{seeds[-1]}.json").exists():
            continue
        found[method] = [saved(f"{folder}/{seed}", lambda m=method, s=seed: run(m, s)) for seed in seeds]
        print(name, method, flush=True)
    return found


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
    six = {name: found for name, found in all_curves.items() if "GPAIS" in found}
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

    def verdict(claim, holds, detail):
        if not six:
            return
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

    rivals = ["MIS", "GPAIS", *map(two_stage_name, SPLITS)]
    least = [
        name
        for name, found in six.items()
        if all(finals(found, "MF-MIS").std() < finals(found, rival).std() for rival in rivals)
    ]
    verdict("MF-MIS has the least variance", least, "less than MIS, GPAIS and each two-stage split")
    for method, word, sign in [("MIS", "low", -1), ("GPAIS", "high", 1)]:
        errors = {name: sign * (finals(found, method) - 1) for name, found in six.items()}
        clear = [name for name, error in errors.items() if error.mean() > 2 * error.std(ddof=1) / len(error) ** 0.5]
        verdict(f"{method} runs {word}", clear, f"the mean is over two standard errors too {word}")
    return table(["the paper's claim", "holds", "our figure"], rows)


def errors_table(all_runs, all_curves):
    def cell(found, method):
        if method not in found:
            return ""
        error = found[method][1][:, -1] - 1
        return f"{100 * np.median(np.abs(error)):.1f} ({100 * error.mean():+.1f})"

    def covered(name):
        intervals = [run["interval"] for run in all_runs[name]["paper"]]
        return f"{sum(low <= ka.benchmarks.get(name).reference <= high for low, high in intervals)}/{len(intervals)}"

    methods = max(all_curves.values(), key=len)
    rows = [[method, *(cell(found, method) for found in all_curves.values())] for method in methods]
    rows.append(["evaluations", *(found["MF-MIS"][0][-1] for found in all_curves.values())])
    spent = [
        np.median([run["num_evaluations"] for run in runs["default"]]) if "default" in runs else ""
        for runs in all_runs.values()
    ]
    rows.append(["evaluations of the default", *(count and f"{count:g}" for count in spent)])
    rows.append(["MF-MIS's interval covers", *map(covered, all_runs)])
    return table(["", *all_curves], rows)


def main():
    options = arguments(
        __doc__, [*SETTINGS, "pictures"], saved_only="run nothing new, and report the methods that have all their seeds"
    )
    quick = options.quick
    all_runs = {name: measure(name, quick, options.saved_only) for name in options.parts if name in SETTINGS}
    partial = quick or len(all_runs) < len(SETTINGS)
    if all_runs:
        all_curves = {name: curves(runs, ka.benchmarks.get(name).reference) for name, runs in all_runs.items()}
        publish("paper.md", "errors", errors_table(all_runs, all_curves), partial)
        publish("paper.md", "claims", claims(all_curves), partial)
        six = {name: found for name, found in all_curves.items() if "GPAIS" in found}
        if six:
            save_figure(
                convergence_figure(six, {two_stage_name(split): split for split in SPLITS}),
                "paper_convergence",
                partial,
            )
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
