"""Chooses columns by name. A name that matches nothing exactly may differ in letter case and spacing."""

import csv
import unicodedata
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from daskivm.errors import InputError, either, listed, suggestion
from daskivm.sources.columns.blocks import stem


def copy_of(name: str) -> str:
    return f"{name}\0copy"


def folded(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def _matches(wanted: Sequence[str], known: Sequence[str]) -> list[list[int]]:
    exact = _places_by_name(known if len(wanted) else ())
    loose = _places_by_name(() if all(name in exact for name in wanted) else map(folded, known))
    return [exact.get(name) or loose.get(folded(name), []) for name in wanted]


def _places_by_name(names: Iterable[str]) -> dict[str, list[int]]:
    places = defaultdict(list)
    for place, name in enumerate(names):
        places[name].append(place)
    return places


def names_in(values: Sequence[str], known: Sequence[str] = ()) -> list[str]:
    """The names in repeated, comma-separated options. A `known` or a quoted name stays whole."""
    names = []
    for value, whole in zip(values, _matches(values, known), strict=True):
        names += [value] if whole else next(csv.reader([value]), [])
    return [name.strip() for name in names if name.strip()]


def places_of(wanted: Sequence[str], known: Sequence[str], where: str, way_out: str = "") -> list[int]:
    matches = _matches(wanted, known)
    if absent := [name for name, found in zip(wanted, matches, strict=True) if not found]:
        offer = suggestion(absent[0], [name for name in known if name])
        raise InputError(f"{where} has no column named {listed(map(repr, absent))}. {offer}{way_out}")
    if repeated := [name for name, found in zip(wanted, matches, strict=True) if len(found) > 1]:
        raise InputError(
            f"{where} has several columns named {listed(map(repr, dict.fromkeys(repeated)))}; rename them."
        )
    return [found[0] for found in matches]


def place_of_target(target: str, known: Sequence[str], where: str) -> int:
    """The default name is most likely wrong because none was given."""
    way_out = f" Name the response with {either('target=', '--target')}." if target == "y" else ""
    return places_of([target], known, where, way_out)[0]


class Fitted(NamedTuple):
    """What a model knows of its table. It tells which way round a matrix is stored."""

    target: str
    n_columns: int


@dataclass(frozen=True)
class Choice:
    """The user's columns. With no `features`, they are all those not named here."""

    target: str | None
    features: Sequence[str] | None = None
    exclude: Sequence[str] = ()
    weight: str | None = None
    groups: Sequence[str] = ()
    optional: Sequence[str] = ()  # features that may be absent
    text: Sequence[str] = ()  # columns to read as text, whatever they look like
    copied: Sequence[str] = ()  # columns to give again as they are, each under `copy_of` its name
    strays_stay: bool = False  # text among numbers is left for the census, which names all faults at once
    beside: Sequence[str] = ()  # 1-D arrays of a Zarr group that join its matrix
    typed: Sequence[str] = ()  # those of the fields above that are still as typed on a command line
    fitted: Fitted | None = None  # if the features are a model's, a block stands for its columns

    def resolved(self, known: Sequence[str]) -> "Choice":
        """The same choice, in the names of a table that has these columns."""
        lists: dict[str, Any] = {field: names_in(getattr(self, field), known) for field in self.typed}
        if self.fitted and self.features is not None:
            present, optional = set(known), set(self.optional)
            own = {
                name: name if name in present or stem(name) not in present else stem(name)
                for name in self.features
            }
            needed = {own[name] for name in own if name not in optional}
            lists["features"] = list(dict.fromkeys(own.values()))
            lists["optional"] = [name for name in lists["features"] if name not in needed]
        return replace(self, typed=(), **lists)

    @property
    def vectors(self) -> list[str]:
        """The columns to read beside the features."""
        return [name for name in (self.target, self.weight, *self.groups) if name is not None]

    @property
    def named(self) -> list[str]:
        features = names_in(self.features or ()) if "features" in self.typed else self.features
        return [*self.vectors, *(features or ())]

    def features_of_files(self, names: Mapping[str, Sequence[str]]) -> list[str]:
        """The features, from the `names` in each file. Any file's column counts, so none is lost unseen."""
        (first, known), *_ = names.items()
        seen = set(map(folded, known))
        later = {
            folded(name): name for others in names.values() for name in others if folded(name) not in seen
        }
        return list(self.features_among([*known, *later.values()], first))

    def columns_among(self, features: Sequence[str], known: Sequence[str], where: str) -> dict[str, int]:
        """The place of each column to read: the features, the vectors, and the copies."""
        names = list(dict.fromkeys([*features, *self.vectors]))
        places = places_of([*names, *self.copied], known, where)
        return dict(zip([*names, *map(copy_of, self.copied)], places, strict=True))

    def text_places(self, known: Sequence[str]) -> set[int]:
        return set().union(*_matches(self.text, known))

    def features_among(self, known: Sequence[str], where: str, *, has_target: bool = True) -> dict[str, int]:
        """The place of each feature, under the name that the user gave it or else its own."""
        target = (
            [place_of_target(self.target, known, where)] if has_target and self.target is not None else []
        )
        left_out = set(places_of(self.exclude, known, where))
        names = self.features
        if names is None:
            beside = [name for name in (self.weight, *self.groups) if name is not None]
            taken = left_out.union(target, *_matches(beside, known))
            names = [name for place, name in enumerate(known) if name and place not in taken]
        absent = {
            name
            for name, found in zip(self.optional, _matches(self.optional, known), strict=True)
            if not found
        }
        names = [name for name in names if name not in absent]
        places = places_of(names, known, where)
        if len(set(places + target)) < len(places + target):
            raise InputError(
                "The features name a column twice, or include the target. List each column once."
            )
        chosen = {name: place for name, place in zip(names, places, strict=True) if place not in left_out}
        if not chosen:
            raise InputError(
                f"{where} has no feature columns left; its columns are {listed(map(repr, known))}."
            )
        return chosen
