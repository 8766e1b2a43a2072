"""What the commands that use a saved model share."""

from typing import Any

from daskivm.errors import InputError
from daskivm.estimators.loading import load
from daskivm.estimators.regressor import IndexVolatilityRegressor
from daskivm.kinds import Kind
from daskivm.sources.choice import Choice
from daskivm.sources.files import Dataset


def saved_model(options: dict[str, Any]) -> IndexVolatilityRegressor:
    model = load(options["model"])
    if not isinstance(model, IndexVolatilityRegressor):
        raise InputError(
            "The published estimator finds indices but no variance link. Fit the default one for this."
        )
    return model.set_params(missing=options["missing"] or model.missing, progress=not options["quiet"])


def columns_in_use(model: IndexVolatilityRegressor, target: str | None) -> Choice:
    """Unless gaps are kept, the other fitted columns are checked for them, if present."""
    if not hasattr(model, "feature_names_in_"):
        return Choice(target)
    names, kinds = model.feature_names_in_, model._schema.kinds
    used = set(names[model._model.columns])
    checks = model.missing != "keep" or not used  # some column must count the rows
    read = [
        name for j, name in enumerate(names) if name in used or (checks and kinds.get(j) is not Kind.UNUSED)
    ]
    return Choice(
        target, read, optional=[name for name in read if name not in used], text=names[list(kinds)].tolist()
    )


def inputs_of(dataset: Dataset, options: dict[str, Any]) -> list[str]:
    """The paths that no output may replace."""
    return [options["model"], *dataset.local_paths, *filter(None, [options["config"]])]
