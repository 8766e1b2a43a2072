"""One self-contained HTML page about a fit."""

import base64
import io
import os
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

from daskivm.estimators.regressor import IndexVolatilityRegressor
from daskivm.estimators.summary import describe, encoding_notes, row_counts, sections, verdict
from daskivm.outputs import whole_or_nothing
from daskivm.report import plots

_MOST_TABLE_ROWS = 200


def write_report(model: IndexVolatilityRegressor, X: Any, y: Any, path: str | os.PathLike[str]) -> None:
    """Write the page that `daskivm fit --report` does, with plots over a sample of these rows."""
    page = render_page(model, X, y, describe(model))
    with whole_or_nothing(path, overwrite=True) as draft:
        draft.write_text(page, encoding="utf-8")


def render_page(model: IndexVolatilityRegressor, X: Any, y: Any, facts: dict[str, Any]) -> str:
    from jinja2 import Environment, PackageLoader

    points = plots.points_of(model, X, y)
    *spreads, mean = sections(facts)
    indices = [(*section, ("variance", number)) for number, section in enumerate(spreads)] + [
        (*mean, ("mean", 0))
    ]
    pictures = {
        name: _picture(partial(getattr(plots, f"plot_{name}"), model, points, None))
        for name in ("variance_link", "mean_link", "calibration", "residuals")
    }
    template = Environment(loader=PackageLoader("daskivm.report", ""), autoescape=True).get_template(
        "page.html"
    )
    return template.render(
        facts=facts,
        target=points.target,
        verdict=" ".join(verdict(facts)),
        row_counts=" ".join([row_counts(facts), *encoding_notes(facts)]),
        sampled=len(points.y),
        pictures=pictures,
        most_rows=_MOST_TABLE_ROWS,
        indices=[
            (heading, terms, terms and _picture(partial(plots.plot_index, model, *which), len(terms)))
            for heading, terms, which in indices
        ],
    )


def _picture(draw: Callable[..., Any], bars: int | None = None) -> str:
    """A plot as a data URL."""
    from matplotlib.figure import Figure

    figure = Figure(
        (5.6, 3.9 if bars is None else 1.2 + 0.26 * min(bars, plots.MOST_BARS)), layout="constrained"
    )
    draw(ax=figure.subplots())
    content = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # the table beside the plot shows such names
        figure.savefig(content, format="png", dpi=150, metadata={"Software": None})
    return "data:image/png;base64," + base64.b64encode(content.getvalue()).decode()
