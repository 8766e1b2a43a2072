"""Labels of any type as floats, so that a group or a level is the same from any container or file."""

import re
from unicodedata import normalize

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from daskivm.kernels.row_hash import MANTISSA_BITS, WORD_BITS, scramble
from daskivm.kinds import Form
from daskivm.sources.cells.numerals import read_number

# As programs write numbers; so "007" and "1.50" stay text.
_WHOLE_NUMBER = re.compile(r"(?:0|-?[1-9][0-9]{0,19})(?:\.0)?")
_FRACTION = re.compile(r"-?(?:0|[1-9][0-9]{0,14})\.[0-9]{0,16}[1-9]")
_TRUTH = {"False": "0", "True": "1"}


def distinct_text(labels: ArrayLike) -> tuple[np.ndarray, pd.Series]:
    """The distinct labels as trimmed text, and each row's place among them. The last, blank, is a gap."""
    typed = isinstance(labels, pd.Series | pd.Index)
    codes, distinct = pd.factorize(labels if typed else np.asarray(labels).astype(object))
    spelled = (normalize("NFC", str(label)).strip() for label in distinct.tolist())
    text = pd.Series([*spelled, ""], dtype="string[pyarrow]")
    return np.where(codes < 0, len(distinct), codes), text


def label_keys(labels: ArrayLike) -> np.ndarray:
    """A number stands for itself, and anything else is hashed. A missing or blank label is NaN."""
    dtype = getattr(labels, "dtype", None)
    kind = dtype.kind if isinstance(dtype, np.dtype) else "O"
    if kind == "f":
        return np.asarray(labels, dtype=float) + 0.0  # -0 is 0
    if kind in "iub":
        return _whole_keys(np.asarray(labels, dtype=float), np.asarray(labels).astype(np.uint64))
    codes, text = distinct_text(labels)
    words = np.array([_TRUTH.get(word, word) for word in text.tolist()], dtype=object)
    keys = _as_float(pd.util.hash_array(words, categorize=False))
    whole, fraction = (
        np.array([bool(form.fullmatch(word)) for word in words]) for form in (_WHOLE_NUMBER, _FRACTION)
    )
    numbers = np.array([int(word.removesuffix(".0")) for word in words[whole]], dtype=object)
    keys[whole] = _whole_keys(numbers.astype(float), (numbers % 2**WORD_BITS).astype(np.uint64))
    keys[fraction] = list(map(float, words[fraction]))
    keys[words == ""] = np.nan
    return keys[codes]


def level_keys(labels: pd.Series, form: Form) -> np.ndarray:
    """The `label_keys`; but text such as 02116 is the level that has its value, if it is none itself."""
    keys = label_keys(labels)
    if form.numerals is None or not (strange := ~np.isin(keys, form.numerals[1]) & ~np.isnan(keys)).any():
        return keys
    codes, text = distinct_text(labels[strange])
    values = np.array([read_number(cell, ".") for cell in text], dtype=float)[codes]
    keys[strange] = form.keys_of(values, keys[strange])
    return keys


def _whole_keys(rounded: np.ndarray, words: np.ndarray) -> np.ndarray:
    return np.where(np.abs(rounded) < 2**MANTISSA_BITS, rounded, _as_float(scramble(words)))


def _as_float(hashes: np.ndarray) -> np.ndarray:
    return (hashes % np.uint64(2**MANTISSA_BITS)).astype(float)
