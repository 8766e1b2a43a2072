"""What a user should know before trusting a fit. Each caution is plain, and has its way out."""

from daskivm.stages.adaptive.state import FitState
from daskivm.stages.adaptive.verdict import Judgement


def cautions(state: FitState, judgement: Judgement) -> list[str]:
    found = []
    if judgement.missed_share is not None:
        mean = "The mean index" if state.index_is_mean else "Your mean regressor"
        found.append(
            f"{mean} misses part of the mean: about {judgement.missed_share:.0%} of the residual variance is "
            'predictable, and would pass for spread. Fit again with mean="auto" (--mean auto).'
        )
    elif judgement.verdict == "unclear":
        found.append(
            "The residuals' spread changes no more than errors of the fitted mean could make it, so the "
            "columns named for it may only be those of the mean. Add rows, or columns that describe the "
            "mean's shape (its thresholds or products), and fit again."
        )
    if state.trees_error is not None:
        found.append(
            f"The data called for trees, but LightGBM would not load ({state.trees_error}), so the fit went "
            "on without them. Install its OpenMP library (`apt-get install libgomp1`, `dnf install libgomp` "
            "or `brew install libomp`), run `pip install lightgbm`, and fit again."
        )
    return found
