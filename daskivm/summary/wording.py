"""What the summary and the report say, in the order in which they say it."""

from daskivm.errors import listed
from daskivm.solvers.scoring import Z_95
from daskivm.spelling import cells, spelled
from daskivm.stages.adaptive.indices.dependence import DECIDED, LEVEL
from daskivm.summary.facts import Facts
from daskivm.summary.sections import Grid, Section

_MOST_TERMS = 25
_MOST_NAMED = 20
_LONGEST_REPEATED = 20  # characters of a name that its sentence repeats
_OTHERWISE = 1.5  # a factor; a smaller gap between an effect and the rows' own is not worth a remark
_INDICES = (
    "An index is a weighted sum of columns, along which the spread or the mean follows a fitted curve. Its "
    "coefficients are scaled to unit length, so they are not regression slopes: compare the standardised "
    "ones with each other."
)


def summary_sections(facts: Facts) -> list[Section]:
    if "verdict" not in facts:
        return [*indices(facts), counts(facts)]
    return [*answer(facts), *cautions(facts["cautions"]), *quality(facts), *indices(facts), counts(facts)]


def has_spread(facts: Facts) -> bool:
    return bool(facts["index_varies"] or facts["corrections"]["spread"])


def answer(facts: Facts) -> list[Section]:
    """The verdict, then the leading columns with their effects."""
    low, median, high = map(spelled, facts["predicted_std"].values())
    if not has_spread(facts):
        line = "A change too slight for these rows to show is not ruled out."
        return [
            Section("answer", lines=[_verdict(facts), line, f"The predicted standard deviation is {median}."])
        ]
    lines = [
        _verdict(facts),
        f"Its standard deviation runs from {low} to {high} over 98% of the rows; the median is {median}.",
    ]
    lines += ["The spread mostly follows the level of the predicted mean."] * facts["follows_mean"]
    return [Section("answer", lines=lines), *([_drivers(facts)] if facts["drivers"] else [])]


def _verdict(facts: Facts) -> str:
    pvalue, spread = facts["heteroscedasticity_pvalue"], f"spread of {facts['target']}"
    p = f"p < {DECIDED:g}" if pvalue < DECIDED else f"p = {pvalue:.2g}"
    doubt = f"the residuals' spread does ({p}), but errors of the fitted mean could explain that"
    if not has_spread(facts):
        doubt = f"the residuals show no change ({p}), but errors of the fitted mean could hide one"
    elif pvalue >= LEVEL and facts["verdict"] == "unclear" and facts["serial"]:
        doubt = f"it differs between stretches of rows, but their dependence could explain that ({p})"
    elif pvalue >= LEVEL:  # only in a model of format 2
        p = f"in a shape that the test, at {p}, cannot see"
    return {
        "varies": f"The {spread} varies with the columns ({p}).",
        "constant": f"No clear evidence that the {spread} varies with the columns ({p}).",
        "unclear": f"Unclear whether the {spread} varies: {doubt}.",
    }[facts["verdict"]]


def _drivers(facts: Facts) -> Section:
    effects = facts["effects"]
    whose = "the residuals' spread" if facts["verdict"] == "unclear" else f"the spread of {facts['target']}"
    rows = [[title(effect), _percent(effect["importance"]), _effect(effect)] for effect in effects]
    told = {name for effect in effects for name in effect["names"]}
    rest = [driver["name"] for driver in facts["drivers"] if driver["name"] not in told]
    if not rows:  # the model's file holds no effects
        return Section("drivers", "What drives it", lines=[f"{listed(rest, _MOST_NAMED)}."])
    lines = [f"Lesser drivers: {listed(rest, _MOST_NAMED)}."] * bool(rest)
    lines.append("Importance is a column's share of all the change in the spread.")
    if any(len(effect["names"]) > 1 for effect in effects):
        lines.append("Columns that nearly repeat each other are moved together.")
    if remarks := [
        f"{spelled(effect['overall'])} for {effect['names'][0]}"
        for effect in effects
        if effect["overall"] and not 1 / _OTHERWISE < effect["overall"] / effect["ratio"] < _OTHERWISE
    ]:
        lines.append(
            f"Between actual rows, where other columns differ too, the factor is {', '.join(remarks)}."
        )
    header = ["column", "importance", f"with the other columns held fixed, {whose} is"]
    return Section("drivers", "What drives it", Grid(header, rows, words=(0, 2)), lines)


def title(effect: Facts) -> str:
    name, *twins = effect["names"]
    return f"{name} (with {listed(twins)})" if twins else name


def _effect(effect: Facts) -> str:
    name, ratio = effect["names"][0], effect["ratio"]
    name = name if cells(name) <= _LONGEST_REPEATED else "it"
    subject = f"the {effect['part']}" if effect["part"] else name
    times = f"{ratio:.3f}" if round(ratio, 2) == 1 else spelled(ratio)
    return f"{times} times as large where {subject} is {effect['loud']} as where it is {effect['quiet']}"


def _percent(share: float) -> str:
    return f"{share:.0%}" if round(share, 2) else "<1%"


def cautions(sentences: list[str]) -> list[Section]:
    return [Section("caution", lines=[f"Caution: {sentence}"]) for sentence in sentences]


def quality(facts: Facts) -> list[Section]:
    """On held-out rows if there are any, else on those fitted. A model in an older file has neither."""
    held = facts.get("holdout")
    r_squared = held["r_squared"] if held else facts["r_squared"]
    if r_squared is None:
        return []
    lines = [f"The fitted mean explains {max(r_squared, 0):.1%} of the variance of {facts['target']}."]
    if has_spread(facts):
        gain = held["log_likelihood"] - held["constant_log_likelihood"] if held else facts["gain"]
        verb = "gains" if gain >= 0 else "loses"
        lines.append(f"Letting the spread vary {verb} {abs(gain):#.2g} in log-likelihood a row.")
    if not held:
        return [Section("quality", "How well it fits, on the rows that it was fitted to", lines=lines)]
    rows = [
        [label, f"{held[f'{prefix}log_likelihood']:.4f}", f"{held[f'{prefix}coverage']:.1%}"]
        for label, prefix in (("this model", ""), ("same mean, constant spread", "constant_"))
    ][: 1 + has_spread(facts)]
    grid = Grid(["model", "log-likelihood a row", "inside the 90% interval"], rows)
    return [Section("quality", f"How well it fits, on {held['rows']:,} held-out rows", grid, lines)]


def indices(facts: Facts, most: int = _MOST_TERMS) -> list[Section]:
    """Each index that the data supports, with its `most` largest terms."""
    spreads = facts["variance_indices"] if facts.get("index_varies", True) else []
    whose = "the residuals' spread" if facts.get("verdict") == "unclear" else "the spread"
    found = []
    for k, terms in enumerate(spreads):
        name = f"Variance index{f' {k + 1}' * (len(spreads) > 1)}"
        if k < facts.get("n_supported", len(spreads)):
            found.append(_index(f"{name}: the combination that drives {whose}", terms, most))
        else:
            found.append(Section("index", f"{name}: unsupported; the data shows no such index"))
    if found and facts.get("corrections", {}).get("spread"):
        share = f"{facts['index_share']:.0%} of the gain over a constant spread"
        found[-1].lines.append(
            f"The variance index earns {share}, and {' and '.join(facts['corrections']['spread'])} the rest."
        )
    role = "the combination that drives the mean"
    if facts.get("mean_regressor"):
        role = f"a description only, as {facts['mean_regressor']} predicts"
    elif layers := facts.get("corrections", {}).get("mean"):
        role = f"a description only, as {' and '.join(layers)} correct it"
    if facts.get("mean_varies", True):
        found.append(_index(f"Mean index: {role}", facts["mean_index"], most))
    else:
        found.append(Section("index", "Mean index: none; no one direction was found to move the mean"))
    return [Section("aside", lines=[_INDICES])] * any(section.grid for section in found) + found


def _index(heading: str, terms: list[Facts], most: int) -> Section:
    formats = {"standardised": "+.3f", "standardised_se": ".2g", "coefficient": "+.4g", "se": ".2g"}
    keys, shown = [key for key in formats if key in terms[0]], terms[:most]
    header = ["term", *("s.e." if key.endswith("se") else key for key in keys)]
    # A model in format 1 holds a zero for an error that it did not estimate.
    rows = [[t["name"], *(format(t[key], formats[key]) if t[key] else "n/a" for key in keys)] for t in shown]
    bars = [
        tuple(term["standardised"] + sign * Z_95 * term["standardised_se"] for sign in (-1, 0, 1))
        for term in shown
        if "standardised" in term
    ]
    grid = Grid(header, rows, bars=bars, bars_heading="standardised, with its 95% interval")
    return Section("index", heading, grid, [f"And {len(terms) - most:,} smaller."] * (len(terms) > most))


def counts(facts: Facts) -> Section:
    notes = {
        "Levels are measured from": [
            f"{name}={level}" for name, level in facts.get("references", {}).items()
        ],
        "Left out": [f"{name} ({why})" for name, why in facts.get("left_out", {}).items()],
    }
    lines = [f"{heading}: {', '.join(items)}." for heading, items in notes.items() if items]
    capped = " (an extreme value was capped)" * bool(facts["n_truncated"])
    held_out = f"{facts['holdout']['rows']:,} held out, " if "holdout" in facts else ""
    lines.append(
        f"Rows: {facts['n_samples']:,} used, {held_out}{facts['n_dropped']:,} dropped, "
        f"{facts['n_truncated']:,} truncated{capped}."
    )
    lines.append(f"Columns: {facts['n_features']:,}. Passes over the data: {facts['n_passes']}.")
    kinds = {"by_group": "within groups", "serial": "between neighbouring rows"}
    if dependence := " and ".join(words for key, words in kinds.items() if facts.get(key)):
        lines.append(f"Tests and errors allow for dependence {dependence}.")
    return Section("aside", lines=lines)
