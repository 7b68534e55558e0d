"""The paper's figures, drawn from our runs."""

import jax
import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Patch

COLOURS = {"MF-MIS": "#1f5fa8", "MIS": "#e08a00", "GPAIS": "#8a4fb0", "default": "#23804a"}


def convergence_figure(all_curves, splits):
    figure = Figure(figsize=(12, 7), layout="constrained")
    for place, (name, curves) in enumerate(all_curves.items(), 1):
        axes = figure.add_subplot(2, 3, place)
        budget = curves["MF-MIS"][0][-1]
        for method in (method for method in COLOURS if method in curves):
            (counts, ratios), colour = curves[method], COLOURS[method]
            axes.fill_between(counts, ratios.min(0), ratios.max(0), color=colour, alpha=0.18, lw=0)
            axes.plot(counts, np.median(ratios, axis=0), color=colour, label=method)
        for method, split in splits.items():
            if method in curves and np.ptp(finals := curves[method][1][:, -1]) > 0:
                axes.violinplot(
                    [finals], [split * budget], widths=0.08 * budget, facecolor="#55555566", linecolor="#333333"
                )
        axes.axhline(1, color="black", lw=0.7, ls="--")
        axes.set(title=name, ylim=(0, 2), xlim=(0, budget), xlabel="evaluations", ylabel="estimate / reference")
    handles = figure.axes[0].get_legend_handles_labels()[0]
    if any(method in curves for method in splits for curves in all_curves.values()):
        handles.append(Patch(color="#55555566", label="two-stage, at its training size"))
    figure.legend(handles=handles, loc="outside lower center", ncols=5, frameon=False)
    return figure


def grid_of(problem):
    law = problem.inputs["x1"]
    side = np.linspace(law.lower, law.upper, 242)[1:-1]
    return side, np.stack(np.meshgrid(side, side), axis=-1)


def draw_limit_state(axes, side, values, threshold, title):
    axes.contourf(side, side, values, 20, cmap="viridis")
    if values.min() < threshold < values.max():
        axes.contour(side, side, values, [threshold], colors="red", linewidths=1)
    axes.set(title=title, xticks=[], yticks=[], xlim=side[[0, -1]], ylim=side[[0, -1]], aspect="equal")


def snapshots_figure(results):
    columns = len(next(iter(results.values())))
    figure = Figure(figsize=(2.4 * columns, 5.2), layout="constrained")
    for row, (name, runs) in zip(figure.subplots(2, columns), results.items(), strict=True):
        side, grid = grid_of(runs[0].problem)
        for axes, result in zip(row, runs, strict=True):
            draw_limit_state(
                axes, side, result.surrogate(grid)[0], result.problem.threshold, f"{name}, n = {result.num_evaluations}"
            )
            axes.scatter(*result.x[5:].T, s=4, color="white")
            axes.scatter(*result.x[:5].T, s=14, color="black")
    return figure


def final_figure(results):
    figure = Figure(figsize=(10, 5.2), layout="constrained")
    for row, (name, result) in zip(figure.subplots(2, 4), results.items(), strict=True):
        problem = result.problem
        side, grid = grid_of(problem)
        truth = np.asarray(jax.vmap(jax.vmap(problem.limit_state))(grid))
        draw_limit_state(row[0], side, truth, problem.threshold, f"{name}: true g")
        draw_limit_state(row[1], side, result.surrogate(grid)[0], problem.threshold, "learnt g")
        failed = truth > problem.threshold
        optimal = failed / (failed.sum() * (side[1] - side[0]) ** 2)
        for axes, density, title in [
            (row[2], optimal, "optimal proposal"),
            (row[3], result.proposal(grid), "learnt proposal"),
        ]:
            axes.pcolormesh(side, side, density, cmap="Blues", vmin=0, vmax=1.2 * optimal.max())
            axes.set(title=title, xticks=[], yticks=[], aspect="equal")
    return figure
