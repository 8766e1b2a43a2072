"""What the summary and the report say, in the order in which they say it."""

import re
from dataclasses import replace

from daskivm.errors import listed
from daskivm.kernels.robust import Z_95
from daskivm.spelling import spelled
from daskivm.summary.answer import MOST_NAMED, answer, combinations, has_spread, index_leads
from daskivm.summary.facts import Facts
from daskivm.summary.sections import Grid, Section, Summary

_MOST_TERMS, _MOST_LEVELS = 25, 50
_SCREEN = 45  # lines
# Ever shorter summaries: the most drivers, and whether they give the mean index and the table of scores.
_SHORTER = ((5, True, True), (5, False, True), (3, False, True), (3, False, False))
_SCORES = ["log-likelihood", "inside the 90% interval", "interval score", "CRPS"]
_UNMOVED = (
    "These rows show no clear change in the coverage, the spread or the mean since the fit, as a whole or in "
    "any level or range of a column."
)
_INDICES = (
    "An index is a weighted sum of columns, along which the spread or the mean follows a fitted curve. Its "
    "coefficients are scaled to unit length, so they are not regression slopes: compare the standardised "
    "ones with each other."
)


def summary_sections(facts: Facts, details: bool = False) -> list[Section]:
    if "verdict" not in facts:
        return [*indices(facts), counts(facts)]
    if details:
        middle = [*cautions(facts["cautions"]), *quality(facts), *index_story(facts), *indices(facts)]
        return [*answer(facts), *middle, counts(facts)]
    by_column = _by_column(facts)
    for most, has_mean_index, has_table in _SHORTER:
        sections = [
            *answer(facts, most),
            *cautions(facts["cautions"]),
            *quality(facts, has_table),
            *(by_column if has_mean_index else by_column[:-1]),
            counts(facts, details=False),
        ]
        if len(Summary.of(sections).splitlines()) <= _SCREEN:
            break
    return sections


def index_story(facts: Facts) -> list[Section]:
    """How the spread runs along the index, unless the answer has told that."""
    is_told = facts["exact"] or facts["only_shape"] or index_leads(facts)
    lines = [] if is_told else [re.sub("^It ", "The spread ", line) for line in combinations(facts)]
    return [Section("following", lines=lines)] if lines else []


def score_sections(facts: Facts) -> list[Section]:
    """The text of `daskivm score`."""
    scored = facts["scored"]
    opening = cautions(scored["moved"]) or [Section("answer", lines=[_UNMOVED])]
    if scored["were_fitted"]:
        opening += cautions(
            ["The model was fitted to some or all of these rows, so these scores flatter it."]
        )
    return [*opening, *quality(facts), *([_by_level(*scored["by"])] if scored["by"] else [])]


def _by_level(name: str, levels: list[Facts]) -> Section:
    hidden = max(len(levels) - _MOST_LEVELS, 0)
    shown = levels[: _MOST_LEVELS // 2] + levels[_MOST_LEVELS // 2 + hidden :]
    rows = [[level["level"], f"{level['rows']:,}", *_scores(level, "")] for level in shown]
    lines = (
        [f"{hidden:,} levels whose coverage lies between are not shown; --json gives all."] if hidden else []
    )
    return Section("quality", f"By {name}", Grid([name, "rows", *_SCORES], rows), lines)


def _scores(figures: Facts, prefix: str) -> list[str]:
    return [
        f"{figures[f'{prefix}log_likelihood']:.4f}",
        f"{figures[f'{prefix}coverage']:.1%}",
        *(spelled(figures[prefix + key], figures[key] / 10) for key in ("interval_score", "crps")),
    ]


def cautions(sentences: list[str]) -> list[Section]:
    return [Section("caution", lines=[f"Caution: {sentence}"]) for sentence in sentences]


def quality(facts: Facts, has_table: bool = True) -> list[Section]:
    """The fit's scores: on new rows if there are any, else held out. Not for an exact target."""
    held = facts["scored"]["figures"] if "scored" in facts else facts.get("holdout") or facts.get("sampled")
    r_squared = held["r_squared"] if held else facts["r_squared"]
    if r_squared is None or facts["exact"]:
        return []
    share = f"{max(r_squared, 0):.1%}".replace("100.0%", "over 99.9%")
    lines = [f"The fitted mean explains {share} of the variance of {facts['target']}."]
    if has_spread(facts):
        gain = held["log_likelihood"] - held["constant_log_likelihood"] if held else facts["gain"]
        verb = "gains" if gain >= 0 else "loses"
        lines.append(f"Letting the spread vary {verb} {abs(gain):#.2g} in log-likelihood a row.")
        if held and gain < 0 and (sharper := 1 - held["crps"] / held["constant_crps"]) > 0:
            lines.append(
                "That score takes the noise for normal, so a few far rows can decide it. By the CRPS, which "
                f"they cannot, it gains {sharper:.1%}."
            )
    if not held:
        return [Section("quality", "How well it fits, as the fit estimates for new rows", lines=lines)]
    kind = "" if "scored" in facts else "held-out " if facts.get("holdout") else "sampled "
    heading = f"How well it fits, on {held['rows']:,} {kind}rows"
    if not has_table:
        return [
            Section("quality", heading, lines=[*lines, f"The 90% intervals hold {held['coverage']:.1%}."])
        ]
    rows = [["this model", *_scores(held, "")], ["same mean, constant spread", *_scores(held, "constant_")]]
    lines.append(f"The interval score and the CRPS are in the units of {facts['target']}; lower is sharper.")
    return [Section("quality", heading, Grid(["model", *_SCORES], rows), lines)]


def _headed(facts: Facts, spreads: list[list[Facts]], mean: list[Facts]) -> list[tuple[str, list[Facts]]]:
    """Each index's heading, with its rows if the data supports it."""
    spreads = spreads if facts.get("index_varies", True) else []
    whose = "the residuals' spread" if facts.get("verdict") == "unclear" else "the spread"
    role = f"the combination that drives {whose}"
    if layers := facts.get("corrections", {}).get("spread"):
        role = (
            f"{facts['index_share']:.0%} of the gain over a constant spread; {' and '.join(layers)} add to it"
        )
    found = []
    for k, rows in enumerate(spreads):
        name = f"Variance index {k + 1}" if len(spreads) > 1 else "Variance index"
        supported = k < facts.get("n_supported", len(spreads))
        found.append(
            (f"{name}: {role}", rows)
            if supported
            else (f"{name}: unsupported; the data shows no such index", [])
        )
    role = "the combination that drives the mean"
    if facts.get("mean_regressor"):
        role = f"a description only, as {facts['mean_regressor']} predicts"
    elif layers := facts.get("corrections", {}).get("mean"):
        role = f"a description only, as {' and '.join(layers)} correct it"
    if not facts.get("mean_varies", True):
        role, mean = "none; no one direction was found to move the mean", []
    return [*found, (f"Mean index: {role}", mean)]


def _by_column(facts: Facts) -> list[Section]:
    """Each index in a line, as standardised weights."""
    found = []
    for heading, rows in _headed(facts, facts["variance_columns"], facts["mean_columns"]):
        weights = [f"{row['standardised']:+.2f} {row['name']}" for row in rows]
        found.append(Section("index", heading, lines=[listed(weights, MOST_NAMED)] if rows else []))
    if story := index_story(facts):
        found[0] = replace(found[0], lines=found[0].lines + story[0].lines)
    return found


def indices(facts: Facts, most: int = _MOST_TERMS) -> list[Section]:
    """Each index as a table of its `most` largest terms."""
    found = [
        _index(heading, terms, most) if terms else Section("index", heading)
        for heading, terms in _headed(facts, facts["variance_indices"], facts["mean_index"])
    ]
    return [Section("aside", lines=[_INDICES])] * any(section.grid for section in found) + found


def _index(heading: str, terms: list[Facts], most: int) -> Section:
    formats = {"standardised": "+.3f", "standardised_se": ".2g", "coefficient": "+.4g", "se": ".2g"}
    keys, shown = [key for key in formats if key in terms[0]], terms[:most]
    header = ["term", *("s.e." if key.endswith("se") else key for key in keys)]
    # A model in format 1 holds a zero for an error that it did not estimate.
    rows = [[t["name"], *(format(t[key], formats[key]) if t[key] else "n/a" for key in keys)] for t in shown]
    bars = [interval_bar(term) for term in shown if "standardised" in term]
    grid = Grid(header, rows, bars=bars, bars_heading="standardised, with its 95% interval")
    return Section("index", heading, grid, smaller(len(terms) - len(shown)))


def interval_bar(term: Facts) -> list[float]:
    return [term["standardised"] + sign * Z_95 * term["standardised_se"] for sign in (-1, 0, 1)]


def smaller(count: int) -> list[str]:
    return [f"And {count:,} smaller."] if count else []


def counts(facts: Facts, details: bool = True) -> Section:
    notes = {
        "Levels are measured from": [
            f"{name}={level}" for name, level in facts.get("references", {}).items() if details
        ],
        "Left out": [f"{name} ({why})" for name, why in facts.get("left_out", {}).items()],
    }
    lines = [f"{heading}: {', '.join(items)}." for heading, items in notes.items() if items]
    capped = " (an extreme value was capped)" if facts["n_truncated"] else ""
    held_out = f"{facts['holdout']['rows']:,} held out, " if "holdout" in facts else ""
    lines.append(
        f"Rows: {facts['n_samples']:,} used, {held_out}{facts['n_dropped']:,} dropped, "
        f"{facts['n_truncated']:,} truncated{capped}."
    )
    lines.append(f"Columns: {facts['n_features']:,}. Passes over the data: {facts['n_passes']}.")
    if not details:
        lines.append(
            "Index weights are for columns of unit deviation. details=True (--details) adds their errors."
        )
    kinds = {"by_group": "within groups", "serial": "between neighbouring rows"}
    if dependence := " and ".join(words for key, words in kinds.items() if facts.get(key)):
        lines.append(f"Tests and errors allow for dependence {dependence}.")
    return Section("aside", lines=lines)
