"""The mixed model of a sample: splines in the numbers, and random effects for all categories."""

from collections.abc import Sequence
from math import prod

import numpy as np

from daskivm.kernels.losses import Loss
from daskivm.kernels.robust import MOST_LEVERAGE
from daskivm.solvers.blocks import Block, Columns, Design, Levels, without_folds
from daskivm.solvers.level_effects import ROUNDING, effect_sums, rare_levels, relaxed
from daskivm.solvers.penalties import FREE, RANDOM, SPARSE
from daskivm.solvers.regression import pilot_start, regress
from daskivm.stages.adaptive.sample.rows import Sample

_SPLINES = 100  # for all the numbers together; they serve only to keep the effects free of confounding

Places = tuple[int, ...]  # of a category; or of it and another, or a number, that it interacts with


class MixedModel:
    """A model with a block for each of the `terms`. Their tables go by code, and end with a new level."""

    def __init__(
        self, sample: Sample, loss: Loss, terms: Sequence[Places], values: np.ndarray | None
    ) -> None:
        """The fit starts at any earlier `values`. Under a loss tuned to them, it would crawl from afar."""
        self._sample, self._terms = sample, list(terms)
        self._cells, self._blocks = zip(*map(self._block, terms), strict=True)
        self._design = design = Design([*self._blocks, _constant(sample), *_number_blocks(sample)])
        start, derivatives = pilot_start(loss) if values is None else (values, None)
        self.fit = fit = regress(loss, design, design.penalty, start, derivatives=derivatives)

        (score, weight, dispersion), strengths = fit.derivatives, fit.solution.strengths.copy()
        for number, block in enumerate(self._blocks):
            if block.charge == RANDOM:
                own = design.penalty.block == number
                sums = effect_sums(block.code, weight, score + weight * fit.coefficients[own][block.code])
                strengths[own] = relaxed(strengths[own], dispersion, *sums)
        if np.any(strengths != fit.solution.strengths):
            self.fit = regress(
                loss, design, design.penalty, fit.values, coefficients=fit.coefficients, strengths=strengths
            )

    def _shape(self, term: Places) -> list[int]:
        return [len(self._sample.factors[place].seen) + 1 for place in term if place in self._sample.factors]

    def _block(self, term: Places) -> tuple[np.ndarray, Levels]:
        """A term's cells that hold rows, and the block with a column for each."""
        sample = self._sample
        codes = [sample.level_codes(place) for place in term if place in sample.factors]
        cells, code = np.unique(np.ravel_multi_index(codes, self._shape(term)), return_inverse=True)
        times = 1.0
        if term[-1] not in sample.factors:
            times = sample.z[:, term[-1]] - level_centres(sample, *term)[codes[0]]
        return cells, Levels(code, len(cells), times, RANDOM if len(term) == 1 else SPARSE)

    def _own(self, term: Places) -> np.ndarray:
        """Whether each coefficient is the term's."""
        return self._design.penalty.block == self._terms.index(term)

    def _table(self, term: Places, values: np.ndarray, otherwise: float = 0.0) -> np.ndarray:
        """A term's table by code, from the values of its own coefficients."""
        shape = self._shape(term)
        table = np.full(prod(shape), otherwise)
        table[self._cells[self._terms.index(term)]] = values
        return table.reshape(shape)

    def effects(self, term: Places) -> np.ndarray:
        return self._table(term, self.fit.coefficients[self._own(term)])

    def cross_fitted(self, fold: np.ndarray) -> dict[Places, np.ndarray]:
        """The tables of the interactions and the categories with rare levels: without each fold, then whole.

        Each is a Newton step from the fit, so they differ by the fold's rows alone. The other blocks stay as
        fitted. If they moved, a category that overlaps them would make up for that, but not at new rows.
        """
        blocks = {
            term: block
            for term, block in zip(self._terms, self._blocks, strict=True)
            if len(term) > 1 or rare_levels(np.bincount(block.code)).any()
        }
        if not blocks:
            return {}
        design = Design([*blocks.values(), _constant(self._sample)])
        owners = {term: design.penalty.block == number for number, term in enumerate(blocks)}
        theta, strengths = np.zeros((2, len(design.penalty.block)))
        for term, own in owners.items():
            theta[own] = self.fit.coefficients[self._own(term)]
            strengths[own] = self.fit.solution.strengths[self._own(term)]
        score, weight, _ = self.fit.derivatives
        whole = design.gram(weight)
        thetas = []
        for gram, gradient in (
            *without_folds(design, whole, weight, score, fold),
            (whole, design.cross(score)),
        ):
            step = design.penalty.inverse(gram, strengths) @ (gradient - strengths * theta)
            # A cell with no row left keeps a trace of its value, which a stack would scale back up.
            thetas.append(np.where(gram.diagonal() > ROUNDING * whole.diagonal(), theta + step, 0))
        return {
            term: np.array([self._table(term, row[own]) for row in thetas]) for term, own in owners.items()
        }

    def deleted_scores(self, place: int) -> np.ndarray:
        """Each row's score without that row in the fit: s / (1 - h), for the row's leverage h.

        That is its share of its level's precision, plus the other blocks' mean leverage.
        """
        (score, weight, _), solution, own = self.fit.derivatives, self.fit.solution, self._own((place,))
        code = self._blocks[self._terms.index((place,))].code
        leverage = weight / (np.bincount(code, weight) + solution.strengths[own])[code]
        of_others = (solution.degrees_of_freedom - solution.degrees[own].sum()) / len(score)
        return score / (1 - np.minimum(leverage + of_others, MOST_LEVERAGE))

    def errors(self, place: int, design_effect: float) -> tuple[np.ndarray, np.ndarray]:
        """A category's errors if the other blocks were known, and the factor on their variance if not.

        That factor is for an effect less the mean of all, whose own variance is 1 / sum(lambda).
        """
        solution, own = self.fit.solution, self._own((place,))
        information, ridge = self.fit.gram.diagonal()[own], solution.strengths[own]
        inflation = np.ones(len(ridge))
        if len(ridge) > 1:
            kept = information / (information + ridge)
            alone = 1 / (information + ridge) + kept**2 / (ridge @ kept) - 1 / ridge.sum()
            together = solution.inverse.diagonal()[own] - 1 / ridge.sum()
            inflation = np.divide(together, alone, out=inflation, where=alone > 0).clip(min=1)
        variances = self._table((place,), 1 / (information / design_effect + ridge), 1 / ridge.max())
        return np.sqrt(self.fit.derivatives.dispersion * variances), self._table((place,), inflation, 1.0)


def level_centres(sample: Sample, category: int, number: int) -> np.ndarray:
    """The number's mean at each level. A slope about any other point would blow up the level's effect."""
    code, size = sample.level_codes(category), len(sample.factors[category].seen) + 1
    return np.bincount(code, sample.z[:, number], size) / np.maximum(np.bincount(code, minlength=size), 1)


def _constant(sample: Sample) -> Columns:
    return Columns(np.ones((1, len(sample))), FREE)


def _number_blocks(sample: Sample) -> list[Block]:
    """A line and a small spline in each number."""
    numbers = sample.varying.tolist()
    count = max(min(_SPLINES // max(len(numbers), 1), round(np.cbrt(len(sample)) / 2)), 2)
    margins = [sample.margin(place, count) for place in numbers]
    return [
        *(Columns(sample.z[None, :, place]) for place in numbers),
        *(Columns(margin.basis(sample.z[:, margin.column])) for margin in margins if len(margin.knots) > 2),
    ]
