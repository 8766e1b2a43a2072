"""Group labels of any type as floats, so that a label is the same from any container or file."""

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from daskivm.kernels.row_hash import scramble

_WORD_BITS, _EXACT_BITS = 64, 53  # the latter are a float's
_WHOLE_NUMBER = r"(?:0|-?[1-9][0-9]{0,19})(?:\.0)?"  # as programs write one; so "007" stays text


def label_keys(labels: ArrayLike) -> np.ndarray:
    """A number stands for itself, and anything else is hashed. A missing or blank label is NaN."""
    values = np.asarray(labels)
    if values.dtype.kind == "f":
        return values.astype(float) + 0.0  # -0 is 0
    if values.dtype.kind in "iub":
        return _whole_keys(values.astype(float), values.astype(np.uint64))
    codes, distinct = pd.factorize(values.astype(object))
    text = pd.Series(list(map(str, distinct)), dtype=object).str.strip()
    keys = _as_float(pd.util.hash_array(text.to_numpy(), categorize=False))
    whole = text.str.fullmatch(_WHOLE_NUMBER).to_numpy(dtype=bool)
    numbers = np.array([int(one.removesuffix(".0")) for one in text[whole]], dtype=object)
    keys[whole] = _whole_keys(numbers.astype(float), (numbers % 2**_WORD_BITS).astype(np.uint64))
    keys[text == ""] = np.nan
    return np.append(keys, np.nan)[codes]


def _whole_keys(rounded: np.ndarray, words: np.ndarray) -> np.ndarray:
    return np.where(np.abs(rounded) < 2**_EXACT_BITS, rounded, _as_float(scramble(words)))


def _as_float(hashes: np.ndarray) -> np.ndarray:
    return (hashes % np.uint64(2**_EXACT_BITS)).astype(float)
