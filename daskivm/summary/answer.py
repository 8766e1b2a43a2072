"""The words for the answer: the verdict, the combination, how it follows the mean, and the drivers."""

import numpy as np

from daskivm.errors import listed
from daskivm.kinds import ADDED_COLUMNS
from daskivm.model.findings import Course
from daskivm.spelling import cells, spelled
from daskivm.stages.adaptive.indices.dependence import DECIDED, LEVEL
from daskivm.summary.facts import Facts
from daskivm.summary.sections import Grid, Section

MOST_NAMED = 12
_LONGEST_REPEATED = 20  # characters of a name that its sentence repeats
_TELLS_MOST = 0.5  # of the gain over a constant spread, and of the importance
_CLOSE = (LEVEL / 10, LEVEL * 10)  # on real tables, another seed moves a p-value about so far
_BOUNDLESS = 1e4  # a range of this factor tells nothing, and its bar would dwarf every other
_POWERS = {0.5: "as its square root", 1.0: "in proportion to it", 2.0: "as its square"}
_NEAR_A_POWER = 0.15
_ENDS = {
    Course.RISING: "at its high end as at its low end",
    Course.FALLING: "at its low end as at its high end",
    Course.U_SHAPED: "at its loud end as at its bottom",
    Course.HUMPED: "at its top as at its quiet end",
    Course.WAVY: "where it is loudest as where it is quietest",
}
_REVERSED = {Course.RISING: Course.FALLING, Course.FALLING: Course.RISING}
_TURNS = {Course.U_SHAPED: "falls, then rises: ", Course.HUMPED: "rises, then falls: "}


def has_spread(facts: Facts) -> bool:
    return bool(facts["index_varies"] or facts["corrections"]["spread"])


def answer(facts: Facts, most: int | None = None) -> list[Section]:
    """The verdict, then tables of at `most` so many drivers. The index leads only if no one column does."""
    if facts["exact"]:
        return [
            Section(
                "answer", lines=[f"Unclear: the columns leave no spread in {facts['target']} to explain."]
            )
        ]
    low, median, high = map(spelled, facts["predicted_std"].values())
    if facts["only_shape"]:
        return [Section("answer", lines=_only_shape(facts, median))]
    if not has_spread(facts):
        lines = [
            _verdict(facts),
            _unseen(facts),
            f"The predicted standard deviation is {median}.",
            *_small_effects(facts),
        ]
        return [Section("answer", lines=lines)]
    lines = [
        _verdict(facts),
        *(combinations(facts) if index_leads(facts) else ()),
        f"Its standard deviation runs from {low} to {high} over 98% of the rows; the median is {median}.",
        *_small_effects(facts),
    ]
    return [Section("answer", lines=lines), *_drivers(facts, most), *_beyond_mean(facts, most and most - 2)]


def index_leads(facts: Facts) -> bool:
    if not facts["effects"]:  # the model's file holds none
        return True
    return facts["effects"][0]["importance"] < _TELLS_MOST and _index_tells_most(facts)


def _index_tells_most(facts: Facts) -> bool:
    in_use = {
        column["name"]
        for columns in facts["variance_columns"][: len(facts["combinations"])]
        for column in columns
    }
    told = [effect for effect in facts["effects"] if in_use.intersection(effect["names"])]
    holds_the_first = facts["effects"][:1] == told[:1]
    holds_most = _importance(told) >= _TELLS_MOST * _importance(facts["effects"])
    return bool(in_use) and facts["index_share"] >= _TELLS_MOST and holds_the_first and holds_most


def _verdict(facts: Facts) -> str:
    pvalue, spread = facts["heteroscedasticity_pvalue"], f"spread of {facts['target']}"
    p = _spelled_pvalue(pvalue)
    doubt = f"the residuals' spread does ({p}), but errors of the fitted mean could explain that"
    if not has_spread(facts) and pvalue < LEVEL:  # only after an update
        doubt = f"the residuals' spread does ({p}), but the model has yet to fit that"
    elif not has_spread(facts):
        doubt = f"the residuals show no change ({p}), but errors of the fitted mean could hide one"
    elif pvalue >= LEVEL and facts["verdict"] == "unclear" and facts["serial"]:
        doubt = f"it differs between stretches of rows, but their dependence could explain that ({p})"
    elif pvalue >= LEVEL:  # only in a model of format 2
        p = f"in a shape that the test, at {p}, cannot see"
    verdict = {
        "varies": f"The {spread} varies with the columns ({p}).",
        "constant": f"No clear evidence that the {spread} varies with the columns ({p}).",
        "unclear": f"Unclear whether the {spread} varies: {doubt}.",
    }[facts["verdict"]]
    if facts["verdict"] != "unclear" and _CLOSE[0] < pvalue < _CLOSE[1]:
        return f"{verdict} That is a close call, which more rows or another seed could overturn."
    return verdict


def _spelled_pvalue(pvalue: float) -> str:
    return f"p < {DECIDED:g}" if pvalue < DECIDED else f"p = {pvalue:.2g}"


def _only_shape(facts: Facts, median: str) -> list[str]:
    names = [column["name"] for column in facts["variance_columns"][0]]
    return [
        f"The shape of the noise in {facts['target']} changes with {listed(names, MOST_NAMED)} "
        f"({_spelled_pvalue(facts['heteroscedasticity_pvalue'])}), but not clearly its size.",
        f"The predicted standard deviation stays near {median}.",
    ]


def _unseen(facts: Facts) -> str:
    if facts["unseen_ratio"] is None:
        return "A change too slight for these rows to show is not ruled out."
    return (
        "A smaller change is not ruled out: these rows could have missed a spread up to "
        f"{_times(facts['unseen_ratio'])} times as large at a column's high values as at its low ones."
    )


def _small_effects(facts: Facts) -> list[str]:
    shares = facts["small_effects"]
    wholes = {"spread": "the change in the spread", "mean": "the fitted mean"}
    parts = [f"{_percent(shares[role])} of {whole}" for role, whole in wholes.items() if shares[role]]
    if not parts:
        return []
    return [f"Many small effects, of columns too faint to name, make up {' and '.join(parts)}."]


def combinations(facts: Facts) -> list[str]:
    if not (found := facts["combinations"]):
        return []
    if facts["index_share"] < _TELLS_MOST:
        return [f"No one combination of columns tells most of it: the best tells {facts['index_share']:.0%}."]
    if not _index_tells_most(facts):
        return ["No one combination of columns tells most of it."]
    lines = []
    for k, (combination, columns) in enumerate(zip(found, facts["variance_columns"], strict=False)):
        names, course = [column["name"] for column in columns], combination["course"]
        what = f"combination {k + 1} of {len(found)}, made" if len(found) > 1 else "one combination, made"
        what = f"{what} of {listed(names, MOST_NAMED)}" if len(names) > 1 else f"one column, {names[0]}"
        if len(names) == 1 and names[0] in ADDED_COLUMNS:
            what = f"one combination of {names[0].strip('()')}"
        if len(names) == 1 and columns[0]["standardised"] < 0:  # along the column, not its negative
            course = _REVERSED.get(course, course)
        ratio = _times(combination["ratio"])
        size = f": {ratio} times as large {_ENDS[course]} (90% range {_range(combination)})"
        if len(names) == 1 and facts["effects"]:  # the table of drivers gives that column's factor
            size = ""
        follows = "mostly follows" if facts["index_share"] < 1 else "follows"
        lines.append(f"It {follows} {what}. Along that it is {course}{size}.")
    return lines


def _importance(effects: list[Facts]) -> float:
    return sum(effect["importance"] for effect in effects)


def _following(facts: Facts) -> list[str]:
    mostly = "The spread mostly follows the level of the predicted mean"
    if not (found := facts["following"]):
        return [f"{mostly}."] * facts["follows_mean"]
    how, power = f"it is {found['course']} along it", found["power"]
    if power is not None:
        named = (words for plain, words in _POWERS.items() if abs(power / plain - 1) < _NEAR_A_POWER)
        words = next(named, None)
        how = f"it grows about {words}" if words else f"twice the mean gives {2**power:.2g} times the spread"
    opening = mostly if facts["follows_mean"] else "The spread partly follows the predicted mean"
    rest = "" if found["drivers"] else " No column clearly moves it among rows of the same mean."
    return [f"{opening}: {how}.{rest}"]


def _drivers(facts: Facts, most: int | None) -> list[Section]:
    effects = facts["effects"][:most]
    told = {name for effect in effects for name in effect["names"]}
    rest = [driver["name"] for driver in facts["drivers"] if driver["name"] not in told]
    if not effects:  # the model's file holds none
        return [Section("drivers", "What drives it", lines=[f"{listed(rest, MOST_NAMED)}."])] if rest else []
    lines = [f"Lesser drivers: {listed(rest, MOST_NAMED)}."] if rest else []
    ranges = "" if effects[0]["lower"] is None else " Brackets hold 90% ranges."
    lines.append(f"Importance is a column's share of all the change in the spread.{ranges}")
    if groups := [listed(effect["names"], MOST_NAMED) for effect in effects if effect["names"][1:]]:
        lines.append(f"Columns that nearly repeat each other are moved together: {'; '.join(groups)}.")
    whose = "the residuals' spread" if facts["verdict"] == "unclear" else f"the spread of {facts['target']}"
    return [
        Section(
            "drivers",
            "What drives it",
            _grid(effects, f"with the other columns held fixed, {whose} is"),
            lines,
        )
    ]


def _beyond_mean(facts: Facts, most: int | None) -> list[Section]:
    following = _following(facts)
    if not (effects := facts["following"] and facts["following"]["effects"]):
        return [Section("following", lines=following)] if following else []
    rest = [effect["names"][0] for effect in effects[len(effects[:most]) :]]
    grid = _grid(effects[:most], "among rows of the same predicted mean, the spread is")
    lesser = [f"Lesser drivers: {listed(rest, MOST_NAMED)}."] if rest else []
    return [Section("drivers", "What drives it beyond the mean", grid, [*following, *lesser])]


def _grid(effects: list[Facts], heading: str) -> Grid:
    rows = [[title(effect), _percent(effect["importance"]), _effect(effect)] for effect in effects]
    ranges = [
        [effect["lower"], effect["ratio"], effect["upper"]]
        for effect in effects
        if effect["lower"] is not None
    ]
    bars = np.log(np.clip(ranges, 1 / _BOUNDLESS, _BOUNDLESS)).tolist()
    return Grid(
        ["column", "importance", heading], rows, (0, 2), bars, "factor and 90% range; log scale from 1"
    )


def title(effect: Facts) -> str:
    name, *twins = effect["names"]
    others = listed(twins) if cells(listed(twins)) <= _LONGEST_REPEATED else f"{len(twins)} like it"
    return f"{name} (with {others})" if twins else name


def _effect(effect: Facts) -> str:
    name = effect["names"][0] if cells(effect["names"][0]) <= _LONGEST_REPEATED else "it"
    subject = f"the {effect['part']}" if effect["part"] else name
    where = f"times as large where {subject} is {effect['loud']} as where it is {effect['quiet']}"
    if effect["lower"] is None:  # in a model of format 2
        return f"{_times(effect['ratio'])} {where}"
    if effect["lower"] <= 1 and effect["upper"] > _BOUNDLESS * effect["lower"]:
        return "changed by an amount that these rows cannot settle"
    if effect["course"] == Course.MIXED:
        decider = effect["depends_on"] or "other columns"
        return f"{_ranged(effect)} times larger or smaller: the direction depends on {decider}"
    if effect["course"] == Course.APART:
        return f"moved by their differences; together, {_range(effect)} {where}"
    if effect["lower"] <= 1:
        return f"direction not settled: {_range(effect)} {where}"
    return f"{_TURNS.get(effect['course'], '')}{_ranged(effect)} {where}"


def _ranged(found: Facts) -> str:
    return f"{_times(found['ratio'])} ({_range(found)})"


def _range(found: Facts) -> str:
    return f"{_times(found['lower'])} to {_times(found['upper'])}"


def _times(ratio: float) -> str:
    return f"{ratio:.3f}" if round(ratio, 2) == 1 else spelled(ratio)


def _percent(share: float) -> str:
    return f"{share:.0%}" if round(share, 2) else "<1%"
