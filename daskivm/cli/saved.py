"""What the commands that use a saved model share."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

from daskivm.cli.terminal import shows_progress
from daskivm.errors import InputError
from daskivm.estimators.fitted_default import FittedDefault
from daskivm.estimators.loading import load
from daskivm.kinds import Kind
from daskivm.sources.choice import Choice, Fitted
from daskivm.sources.files import Dataset

if TYPE_CHECKING:
    from daskivm.estimators.regressor import IndexVolatilityRegressor


def saved_model(options: dict[str, Any]) -> "IndexVolatilityRegressor":
    model = load(options["model"])
    if not isinstance(model, FittedDefault):
        raise InputError(
            "The published estimator finds indices but no variance link. Fit the default one for this."
        )
    apply_options(model, options)
    return model


def apply_options(model: FittedDefault, options: dict[str, Any]) -> None:
    model.missing, model.progress = options["missing"] or model.missing, shows_progress(options["quiet"])


def columns_in_use(model: FittedDefault, target: str | None, *, watching: bool = False) -> Choice:
    """Other fitted columns are read if present: to check them for gaps, or if `watching` for changes."""
    fitted = Fitted(model._findings.target, model.n_features_in_)
    if not hasattr(model, "feature_names_in_"):
        return Choice(target, fitted=fitted)
    names, kinds = model.feature_names_in_, model._schema.kinds
    used = set(names[model._model.table_columns])
    checks = model.missing != "keep" or not used  # some column must count the rows
    watched = set(model._baseline.columns.tolist()) if watching else set()
    read = [
        name
        for j, name in enumerate(names)
        if name in used or j in watched or (checks and kinds.get(j) is not Kind.UNUSED)
    ]
    optional = [name for name in read if name not in used]
    return Choice(target, read, optional=optional, text=names[list(kinds)].tolist(), fitted=fitted)


def all_columns(model: FittedDefault, target: str | None) -> Choice:
    """Every fitted column, and the target, which by default is the model's."""
    choice = columns_in_use(model, target or model._findings.target)
    return choice if choice.features is None else replace(choice, features=model._fitted_names, optional=())


def inputs_of(dataset: Dataset, options: dict[str, Any]) -> list[str]:
    """The paths that no output may replace."""
    return [options["model"], *dataset.local_paths, *filter(None, [options["config"]])]
