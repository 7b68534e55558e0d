"""report.html: one file, with its pictures inside it, that fetches nothing and runs nothing."""

import base64
import html
import io
import warnings
from collections.abc import Iterable, Sequence
from typing import Any

from .._results import plots, summary
from .._results.result import Result, analysis_of
from .folder import Standing

_MAX_FAILED_ROWS = 200
_HEAD = """<!doctype html>
<html lang="en"><head><meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<link rel="icon" href="data:,">
<title>Failure probability</title>
<style>
body { font: 16px/1.5 system-ui, sans-serif; color: #1c2430; max-width: 58rem; margin: 2rem auto; padding: 0 1rem; }
h2 { margin: 2rem 0 .3rem; border-bottom: 1px solid #d5dae1; }
.scroll { overflow-x: auto; }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; }
th, td { padding: .2rem 1.4rem .2rem 0; text-align: left; vertical-align: top; white-space: pre-wrap; }
img { max-width: 100%; }
.status { padding: .7rem 1rem; border-left: 5px solid #c77700; background: #fff5e5; }
.status.good { border-color: #23804a; background: #eaf6ee; }
</style></head><body><h1>Failure probability</h1>
"""


def render(standing: Standing) -> str:
    result = standing.result
    good = standing.finished and result is not None and result.converged
    parts = [f'<p class="status{" good" * good}">{html.escape(standing.status)}</p>']
    if result is not None:
        parts += [_table(None, summary.figures(analysis_of(result)).items()), *_diagnostics(result)]
    parts.append(
        _section(
            "Failed evaluations",
            f"{len(standing.failed) or 'None'} of the {standing.counts['num_evaluations']} gave no answer.",
        )
    )
    if standing.failed:
        rows = [[point.id, *point.x, point.details.get("error", "")] for point in standing.failed[:_MAX_FAILED_ROWS]]
        parts.append(_table(["id", *standing.names, "Cause"], rows))
    return _HEAD + "\n".join(parts) + "\n</body></html>\n"


def _diagnostics(result: Result) -> Iterable[str]:
    problem = result.problem
    side = "below" if analysis_of(result).limits.signs == 1 else "above"
    yield _section(
        "Problem",
        f"Failure is an output {side} {problem.threshold}." + (f" System: {problem.system}." if problem.system else ""),
    )
    yield _table(["Input", "Distribution"], [[name, repr(law)] for name, law in problem.inputs.items()])
    yield _section("Convergence", "The estimate after each batch. The last is integrated more finely than the others.")
    yield _picture(result, plots.convergence, *[plots.boundary] * plots.has_boundary(analysis_of(result)))

    if result.probability > 0:
        yield _section("Importances", "Each input's share of the direction that leads to failure.")
        yield _picture(result, plots.importances)
        yield _section(
            "Most likely failure points", "One for each region. Distance is from the medians, in standard deviations."
        )
        rows = [[f"{region.share:.0%}", f"{region.distance:.2f}", *region.point.values()] for region in result.regions]
        yield _table(["Share", "Distance", *problem.names], rows)
        if problem.system is not None:
            yield _section("Components", "Those that fail together share a failure equally.")
            yield _table(
                ["Component", "Share"], [[k, f"{share:.1%}"] for k, share in enumerate(result.component_shares)]
            )
        yield _section("Sensitivities", "The change in the failure probability for a unit rise in each parameter.")
        rows = [[name, *item] for name, slopes in result.sensitivities.items() for item in slopes.items()]
        yield _table(["Input", "Parameter", "Derivative"], [*rows, ["", "threshold", result.threshold_sensitivity]])

    yield _section(
        "Checks of the surrogate",
        "Left: each evaluation against its prediction from all the others. Right: those errors over their "
        "predicted deviations, of which about 95% should lie within 2.",
    )
    yield _picture(result, plots.cross_validation, plots.standardised_errors)


def _section(title: str, text: str) -> str:
    return f"<h2>{html.escape(title)}</h2><p>{html.escape(text)}</p>"


def _table(header: Sequence[str] | None, rows: Iterable[Sequence[Any]]) -> str:
    def line(tag: str, cells: Sequence[Any]) -> str:
        texts = (f"{cell:.5g}" if isinstance(cell, float) else str(cell) for cell in cells)
        return "<tr>" + "".join(f"<{tag}>{html.escape(text)}</{tag}>" for text in texts) + "</tr>"

    lines = [line("th", header)] if header else []
    return '<div class="scroll"><table>' + "\n".join(lines + [line("td", row) for row in rows]) + "</table></div>"


def _picture(result: Result, *panels: plots.Panel) -> str:
    import matplotlib

    image = io.BytesIO()
    # Text stays text, so the browser's fonts can show names that Matplotlib's lack.
    with matplotlib.rc_context({"svg.fonttype": "none"}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")
        plots.figure_of(analysis_of(result), panels).savefig(image, format="svg", metadata={"Date": None})
    label = ", ".join(panel.__name__.replace("_", " ") for panel in panels)
    return f'<img alt="{label}" src="data:image/svg+xml;base64,{base64.b64encode(image.getvalue()).decode()}">'
