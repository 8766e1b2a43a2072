"""Options from a TOML file."""

import json
import tomllib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import click

from daskivm.errors import InputError, suggestion


def read_config(path: str, command: str, known: Sequence[str]) -> dict[str, Any]:
    """The file's keys, which stand at its top or in a table named for the command."""
    content = Path(path).read_bytes()
    try:
        config = tomllib.loads(content.decode(json.detect_encoding(content)))
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not valid TOML in UTF-8: {error}.") from None
    tables = {
        name: config.pop(name)
        for name in ("simulate", "fit", "predict", "score", "scan", "update")
        if isinstance(config.get(name), dict)
    }
    config = {key.replace("-", "_"): value for key, value in (config | tables.get(command, {})).items()}
    for key in config:
        if key not in known:
            raise InputError(f"{path} has an unknown key {key!r}. {suggestion(key, known)}")
    return config


def _as_argument(option: click.Parameter, value: Any) -> Any:
    """What the user would have typed, so that a file's values are checked as the command line's are."""
    if isinstance(value, bool):
        if not getattr(option, "is_flag", False):
            raise click.BadParameter("it is not a switch. Give a value, or remove the key.")
        return value
    if not option.multiple:
        return str(value)
    if isinstance(value, dict):
        return [f"{key}={json.dumps(item, default=str)}" for key, item in value.items()]
    if isinstance(value, list) and option.name not in ("storage_options", "group"):
        return ['"{}"'.format(str(name).replace('"', '""')) for name in value]  # a name may hold a comma
    return list(map(str, value)) if isinstance(value, list) else [str(value)]


def _load_defaults(context: click.Context, _: click.Parameter, path: str | None) -> str | None:
    if path is None:
        return None
    options = {
        p.name: p
        for p in context.command.params
        if isinstance(p, click.Option) and p.name not in (None, "config")
    }
    context.default_map = {}
    for key, value in read_config(path, str(context.command.name), list(map(str, options))).items():
        try:
            if isinstance(value, list | dict) and not options[key].multiple:
                raise click.BadParameter("it takes a single value.")
            context.default_map[key] = options[key].type_cast_value(
                context, _as_argument(options[key], value)
            )
        except click.BadParameter as error:
            raise InputError(f"{path} has a bad value for {key!r}: {error.message}") from None
    return path


config_option = click.option(
    "--config",
    type=click.Path(exists=True, dir_okay=False),
    metavar="FILE.toml",
    is_eager=True,
    callback=_load_defaults,
    help="Read options from a file, as in n_indices = 2. The command line wins.",
)
