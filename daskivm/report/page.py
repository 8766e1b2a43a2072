"""One self-contained HTML page about a fit."""

import io
import os
import re
import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from daskivm.estimators.regressor import IndexVolatilityRegressor
from daskivm.model.encoding import Levels
from daskivm.outputs import whole_or_nothing
from daskivm.report import plots
from daskivm.report.reasons import riskiest_rows, strongest_interaction
from daskivm.sources.table import Table
from daskivm.spelling import MISSING, spelled
from daskivm.stages.curves import Curve, PartialDependence
from daskivm.stages.diagnostics import Points
from daskivm.stages.scan import DISCOVERY_RATE
from daskivm.summary import answer, wording
from daskivm.summary.facts import Facts, describe
from daskivm.summary.sections import Grid, Section, as_html

_MOST_TERMS = 60
_MOST_CURVES, _LEAST_IMPORTANCE = 6, 0.01
_CURVE_ROWS = 200  # the band's ends are then good to two percentiles
_CURVE_LEVELS = np.linspace(0.01, 0.99, 50)  # beyond these, few rows hold a curve up
_FEW_VALUES = 4  # a line between so few would show values that no row has
_MOST_LEVELS = 24
_WIDE = 100  # columns; with fewer, the table of drivers says as much as a scan
_FAR_WORSE = 1.25  # times the interval score of a constant spread
_INCHES = (5.4, 3.6)
# Text stays text, so that the browser finds a font for any script. A fixed salt makes the page repeatable.
_SVG: Any = {
    "svg.fonttype": "none",
    "svg.hashsalt": "daskivm",
    "svg.image_inline": True,
    "text.usetex": False,
}


class Panel(NamedTuple):
    title: str
    html: str
    axis: str = ""  # a column's name, which the browser wraps
    note: str = ""


def write_report(model: IndexVolatilityRegressor, X: Any, y: Any, path: str | os.PathLike[str]) -> None:
    """Write the page that `daskivm fit --report` does: one HTML file that works offline.

    Parameters
    ----------
    model : IndexVolatilityRegressor
        A fitted model.
    X, y : table of shape (n, d), array of shape (n,)
        Up to 20,000 of these rows are drawn, in one pass. From 100 columns, a second pass scans them all.
    path : path
        An existing file is replaced.

    Examples
    --------
    >>> from daskivm import IndexVolatilityRegressor, datasets, report
    >>> X, y, _ = datasets.make_index_volatility(4000, 5, sparsity=1, link="exponential")
    >>> report.write_report(IndexVolatilityRegressor().fit(X, y), X, y, "report.html")
    """
    page = render_page(model, X, y, describe(model))
    with whole_or_nothing(path, overwrite=True) as draft:
        draft.write_text(page, encoding="utf-8")


def render_page(model: IndexVolatilityRegressor, X: Any, y: Any, facts: Facts) -> str:
    from jinja2 import Environment, PackageLoader

    points = plots.points_of(model, X, y)
    are_held_out = isinstance(X, Table) and X.holdout is not None
    kind = "held-out" if are_held_out else "sampled" if points.are_new else "fitted"
    rows = f"{len(points.y):,} {kind} rows"
    judged = rows if points.are_new else "the fit's held-out values"
    sampled = points.scores(model._findings.constant_std) if points.are_new else None
    failure = _calibration_failure(points, sampled, judged)
    shown = ["calibration", "residuals", "mean_link", *["variance_link"] * facts["index_varies"]]
    opening, *drivers = answer.answer(facts)
    scores = {"sampled": sampled} | ({"holdout": None} if sampled and not are_held_out else {})
    is_score = "scored" in facts
    parts = {
        "answer": [opening, *wording.cautions(facts["cautions"] + ([] if is_score else failure))],
        "scored": [*wording.score_sections(facts), *wording.cautions(failure)] if is_score else [],
        "story": wording.index_story(facts),
        "riskiest": riskiest_rows(model, points),
        "interaction": strongest_interaction(points, facts),
        "weights": list(_weights(facts)),
        "drivers": drivers,
        "quality": [] if is_score else wording.quality(facts | scores),
        "indices": wording.indices(facts, _MOST_TERMS),
        "counts": [wording.counts(facts)],
    }
    environment = Environment(loader=PackageLoader("daskivm.report", ""), autoescape=True)
    return environment.get_template("page.html").render(
        facts=facts,
        rows=rows,
        index_leads=answer.index_leads(facts),
        judged=judged if points.coverages else None,
        calibrated=not failure,
        parts={name: "".join(map(as_html, sections)) for name, sections in parts.items()},
        scan=_scan(model, X, y),
        curves=list(_curves(points, facts)),
        pictures={name: _svg(partial(getattr(plots, f"plot_{name}"), model, points, None)) for name in shown},
    )


def _scan(model: IndexVolatilityRegressor, X: Any, y: Any) -> Panel | None:
    """The scan of a wide table, if all that it needs is there."""
    if model.n_features_in_ < _WIDE or isinstance(X, Points):
        return None
    table = model._table_to_fit(X, y, fitted=model._fitted_names)
    if table.n_columns < model.n_features_in_ or (model._findings.by_group and table.groups is None):
        return None
    found = model.scan(table, None)
    count = (found.qvalue <= DISCOVERY_RATE).sum()
    note = f"Orange marks the {count:,} found at a false discovery rate of {DISCOVERY_RATE:.0%}."
    return Panel("Every column alone", _svg(partial(plots.draw_scan, found)), note=note)


def _weights(facts: Facts) -> Iterator[Section]:
    """Each variance index in use, by column."""
    for k, columns in enumerate(facts["variance_columns"][: facts["n_supported"]], 1):
        shown = columns[: answer.MOST_NAMED]
        grid = Grid(
            ["column", "weight"],
            [[curve["name"], f"{curve['standardised']:+.2f}"] for curve in shown],
            bars=list(map(wording.interval_bar, shown)),
            bars_heading="with its 95% interval",
        )
        heading = "What the index is made of" if facts["n_supported"] == 1 else f"What index {k} is made of"
        yield Section("weights", heading, grid, wording.smaller(len(columns) - len(shown)))


def _calibration_failure(points: Points, scores: Facts | None, rows: str) -> list[str]:
    way_out = (
        "Treat the intervals as rough; the calibration plot below shows where. More columns, a transformed "
        "target, or a fit to rows more like these may mend it."
    )
    return [
        f"The calibration check fails. On {rows}, {fault}. {way_out}"
        for fault in calibration_faults(points, scores)
    ][:1]


def calibration_faults(points: Points, scores: Facts | None) -> Iterator[str]:
    for coverage in points.coverages:
        if len(misses := coverage.misses):
            worst = misses[np.abs(misses - coverage.nominal).argmax()]
            yield (
                f"the {coverage.nominal:.0%} intervals hold too many or too few in {len(misses)} of "
                f"{len(coverage.shares)} groups, at worst {worst:.0%}"
            )
        if not coverage.overall_band[0] <= coverage.overall <= coverage.overall_band[1]:
            yield f"the {coverage.nominal:.0%} intervals hold {coverage.overall:.0%}"
    ratio = scores["interval_score"] / scores["constant_interval_score"] if scores else 1.0
    if ratio > _FAR_WORSE + 1 / np.sqrt(len(points.y)):
        yield f"the intervals are too wide or misplaced: they score {ratio:.2g} times a constant spread's"


def _curves(points: Points, facts: Facts) -> Iterator[Panel]:
    twins = {effect["columns"][0]: effect["columns"][1:] for effect in facts["effects"]}
    dependence = PartialDependence(points.model, points.x, twins)
    for effect in facts["effects"][:_MOST_CURVES]:
        if effect["importance"] < _LEAST_IMPORTANCE:
            return
        title, place = answer.title(effect), int(np.searchsorted(points.model.columns, effect["columns"][0]))
        curve = dependence.curve(place, _CURVE_LEVELS, _CURVE_ROWS)
        curve = replace(curve, h=curve.h + np.log(points.model.typical_widening))
        if curve.values is None or np.isfinite(curve.values).sum() <= _FEW_VALUES:
            yield _levels(title, curve, by_size=isinstance(dependence.encoding(place), Levels))
            continue
        gap = f"Where it is missing: {spelled(np.exp(curve.typical[-1]))}." * (curve.labels[-1] == MISSING)
        yield Panel(
            title, _svg(partial(plots.draw_curve, curve, points.x[:, place])), effect["names"][0], gap
        )


def _levels(name: str, curve: Curve, by_size: bool) -> Panel:
    order = np.argsort(-curve.typical, kind="stable") if by_size else np.arange(len(curve.labels))
    if hidden := max(len(order) - _MOST_LEVELS, 0) * by_size:
        order = np.delete(order, np.arange(hidden) + _MOST_LEVELS // 2)
    low, high = np.exp(np.quantile(curve.centred[order], plots.BAND, axis=1))
    typical = np.exp(curve.typical[order])
    grid = Grid(
        [curve.part or "value", "standard deviation"],
        [[curve.labels[k], spelled(std)] for k, std in zip(order, typical, strict=True)],
        bars=list(zip(low, typical, high, strict=True)),
        bars_heading="with the middle 80% of the rows",
    )
    note = "The loudest and the quietest levels; more lie between." if hidden else ""
    heading = f"{name}, by {curve.part}" if curve.part else name
    return Panel(heading, as_html(Section("levels", grid=grid)), note=note)


def _svg(draw: Callable[..., Any]) -> str:
    """A plot as markup to stand inside the page."""
    from matplotlib import rc_context
    from matplotlib.figure import Figure

    content = io.StringIO()
    with rc_context(_SVG), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        figure = Figure(_INCHES, layout="constrained")
        draw(ax=figure.subplots())
        figure.savefig(
            content, format="svg", dpi=150, metadata=dict.fromkeys(["Creator", "Date", "Format", "Type"])
        )
    opening, rest = content.getvalue().partition("<svg")[2].split(">", 1)
    [box] = re.findall(r'viewBox="[^"]*"', opening)
    return f"<svg {box}>{rest}"
