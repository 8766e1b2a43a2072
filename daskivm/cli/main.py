"""Arguments, and the reporting of mistakes. The work is imported only once a command runs."""

import atexit
import gc
import io
import signal
import sys
import warnings
from collections.abc import Callable
from typing import Any

import click

from daskivm.cli.config import config_option
from daskivm.cli.terminal import echo_message
from daskivm.errors import InputError, is_about_access, redacted

_OBJECTS_A_COLLECTION = 1_000_000  # more than the imports make


def _options(*decorators: Callable[[Any], Any]) -> Callable[[Any], Any]:
    def apply(command: Any) -> Any:
        for decorator in reversed(decorators):
            command = decorator(command)
        return command

    return apply


_reading = _options(
    click.option(
        "--array", default="X", show_default=True, metavar="NAME", help="Zarr: the 2-D array of features."
    ),
    click.option(
        "--format",
        type=click.Choice(["zarr", "parquet", "feather", "csv"]),
        help="By default the content decides.",
    ),
    click.option(
        "--storage-option",
        "storage_options",
        multiple=True,
        metavar="KEY=VALUE",
        help="Passed to fsspec for a URL, such as anon=true. Repeat for several.",
    ),
    click.option("--encoding", metavar="NAME", help="CSV: such as cp1252. By default detected."),
    click.option("--delimiter", metavar="CHAR", help="CSV: such as ';' or tab. By default detected."),
    click.option(
        "--decimal", type=click.Choice([".", ","]), help="CSV: the decimal mark. By default detected."
    ),
    click.option(
        "--day-first/--month-first",
        default=None,
        help="How to read 01/02/2024. By default the other dates decide.",
    ),
    click.option(
        "--skip-rows", type=click.IntRange(0), help="CSV: lines above the header. By default detected."
    ),
)
_quiet = click.option(
    "--quiet/--progress",
    default=None,
    help="Hide or show progress bars. By default only a terminal gets them.",
)
_running = _options(
    click.option(
        "--scheduler", metavar="ADDRESS", help="A running Dask scheduler, such as tcp://127.0.0.1:8786."
    ),
    click.option(
        "--workers",
        type=click.IntRange(0),
        help="Start a local cluster of this many workers; 0 uses threads. By default, threads for small data "
        "and a worker a core for the rest.",
    ),
    click.option(
        "--memory-limit", metavar="SIZE", default="auto", help="For each local worker, such as 2GB."
    ),
    _quiet,
)
_overwrite = click.option("--overwrite", is_flag=True, help="Replace outputs that already exist.")
_model = click.argument("model", type=click.Path(exists=True, dir_okay=False))
_weight = click.option("--weight", metavar="COLUMN", help="How much each row counts; zero leaves it out.")
_group = click.option(
    "--group",
    metavar="COLUMN",
    multiple=True,
    help="Rows that share a label may be dependent. At most twice.",
)
_report = click.option(
    "--report", metavar="REPORT.html", help="Write one page of tables and plots that works offline."
)
_target = click.option(
    "--target", metavar="NAME", help="The response's column or array. By default the model's."
)
_printing = _options(
    click.option("--json", "json", is_flag=True, help="Print the summary as JSON."),
    click.option("--details", is_flag=True, help="Add each index's table by term, with standard errors."),
)
_missing = click.Choice(["keep", "drop", "raise"])
_missing_as_fitted = click.option(
    "--missing", type=_missing, help="A row with a gap: use it, skip it, or stop. By default as fitted."
)


@click.group(context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110})
@click.version_option(package_name="daskivm", message="daskivm %(version)s")
def cli() -> None:
    """Find the combinations of columns that drive the spread of y, on data of any size.

    Results go to standard output; progress and warnings go to standard error. Start with `daskivm demo`.
    """


@cli.command()
@click.option(
    "--rows", type=click.IntRange(1000), default=400_000, show_default=True, help="Rows of 100 columns."
)
@_quiet
def demo(rows: int, quiet: bool | None) -> None:
    """Simulate a Zarr store and fit it on a local two-worker cluster."""
    from daskivm.cli.simulate import run_demo

    run_demo(rows, quiet)


@cli.command()
@click.argument("config", type=click.Path(exists=True, dir_okay=False))
@click.option("--out", required=True, metavar="DATA.zarr", help="The store to write.")
@_overwrite
@_quiet
def simulate(config: str, out: str, overwrite: bool, quiet: bool | None) -> None:
    """Write simulated data, and its true indices, to a Zarr store.

    \b
    CONFIG is a TOML file. Every key is optional:
      n_samples = 20000     n_features = 100     sparsity = 10     n_indices = 1
      design = "gaussian"   or "t", "gamma"
      link = "g1"           to "g6", or "quadratic", "exponential", "constant"
      mean_link = "paper"   or "linear", "square", "flat"
      correlation = 0.0     noise_df = 5         orthogonal = false
      chunks = [10000, 100] dtype = "float64"    random_state = 0
    """
    from daskivm.cli.simulate import run_simulate

    run_simulate(config, out, overwrite, quiet)


@cli.command()
@click.argument("data", nargs=-1, required=True)
@click.option(
    "--target", default="y", show_default=True, metavar="NAME", help="The response's column or array."
)
@click.option(
    "--features", multiple=True, metavar="A,B,...", help="Use only these columns. By default, all others."
)
@click.option("--exclude", multiple=True, metavar="A,B,...", help="Leave these columns out.")
@click.option(
    "--beside", multiple=True, metavar="A,B,...", help="Zarr: 1-D arrays that join the 2-D one as columns."
)
@click.option(
    "--categorical", multiple=True, metavar="A,B,...", help="Numeric columns to treat as categories."
)
@_weight
@_group
@click.option(
    "--serial/--no-serial",
    default=None,
    help="Whether neighbouring rows are dependent, as in a time series. By default the residuals decide.",
)
@config_option
@click.option("--out", metavar="MODEL.json", help="Save the model, for `daskivm predict`.")
@_report
@_printing
@click.option(
    "--holdout",
    type=click.FloatRange(0, 1, min_open=True, max_open=True),
    metavar="FRACTION",
    help="Keep this share of the rows out of the fit, and score the model on it. Groups and runs stay whole.",
)
@click.option(
    "--checkpoint",
    metavar="DIR",
    help="Keep finished work here, sampled rows too, so that the same command can go on if it is killed.",
)
@_overwrite
@click.option(
    "--estimator",
    type=click.Choice(["default", "published"]),
    default="default",
    help="The default needs no tuning; published is that of Na and Kolar, exactly.",
)
@click.option(
    "--n-indices", default="1", show_default=True, metavar="N|auto", help="The number of variance indices."
)
@click.option(
    "--missing",
    type=_missing,
    help="A gap in a feature is information (keep, the default), or skips its row, or stops the fit "
    "(raise, the published estimator's default).",
)
@click.option(
    "--refine/--no-refine", default=None, help="--no-refine stops the default at its Stein estimate."
)
@click.option(
    "--random-state", type=click.IntRange(0), default=0, metavar="SEED", help="For samples and splits."
)
@click.option(
    "--design",
    metavar="LAW",
    help="The law of x: estimated (a Gaussian fitted to the data; the default), gaussian (standard), t:DF, "
    "gamma:SHAPE,SCALE or score-matching.",
)
@click.option(
    "--order", type=click.IntRange(1, 2), help="Published: the order of Stein's identity. [default: 2]"
)
@click.option(
    "--mean",
    type=click.Choice(["auto", "index", "local-linear", "orthogonal"]),
    help="auto (the default) corrects the mean index where held-out rows call for it; index does not. "
    "The other two are for the published estimator.",
)
@click.option(
    "--spread",
    type=click.Choice(["auto", "index"]),
    help="auto (the default) corrects the spread in the same way; index uses the variance indices alone.",
)
@click.option("--tau", type=float, help="Published: the truncation. By default the paper's.")
@click.option("--penalty", metavar="NUMBER|auto", help="Published: the penalty. By default the paper's.")
@click.option("--mean-tau", type=float, help="Published: the mean index's truncation.")
@click.option("--mean-penalty", type=float, help="Published: the mean index's penalty.")
@click.option("--kappa", type=float, help="Published: the orthogonal or soft estimator's threshold.")
@click.option("--truncation", type=click.Choice(["hard", "soft"]), help="Published. [default: hard]")
@click.option(
    "--split/--no-split", default=None, help="Published: use disjoint rows for each step (the default)."
)
@_reading
@_running
def fit(**options: Any) -> None:
    """Fit the model and print which columns drive the mean and the spread.

    DATA is a Zarr store, or Parquet, Feather or CSV files (several, a folder or a glob), as paths or URLs.

    \b
    Example: daskivm fit sales.csv --target price --out model.json --report report.html
    """
    from daskivm.cli.fit import run_fit

    run_fit(options)


@cli.command()
@_model
@click.argument("data", nargs=-1, required=True)
@click.option("--out", required=True, metavar="FILE", help="Ends in .zarr, .parquet or .csv.")
@click.option("--keep", multiple=True, metavar="A,B,...", help="Copy these columns of DATA into the output.")
@click.option(
    "--coverage",
    type=click.FloatRange(0, 1, min_open=True, max_open=True),
    default=0.9,
    show_default=True,
    help="The share of responses that the intervals should hold.",
)
@click.option(
    "--quantiles", multiple=True, metavar="0.01,0.99", help="Add these quantiles, as q0.01 and so on."
)
@click.option(
    "--target", metavar="NAME", help="Add z, the standardised residual of this response, and its cdf."
)
@click.option("--explain", is_flag=True, help="Add each driver's factor on the row's std, as why_NAME.")
@click.option(
    "--missing", type=_missing, help="A row with a gap: predict it, give NaN, or stop. By default as fitted."
)
@config_option
@_overwrite
@_reading
@_running
def predict(**options: Any) -> None:
    """Write mean, std, lower and upper for each row, in input order.

    MODEL is a file from `daskivm fit --out`. The columns of DATA are matched to it by name, and only those
    that it uses are needed.
    """
    from daskivm.cli.predict import run_predict

    run_predict(options)


@cli.command()
@_model
@_printing
def show(**options: Any) -> None:
    """Print the summary of a saved model."""
    from daskivm.cli.show import run_show

    run_show(options)


@cli.command()
@_model
@click.argument("data", nargs=-1, required=True)
@_target
@_weight
@_group
@click.option("--by", metavar="COLUMN", help="Add the scores for each level, or each tenth of a number.")
@click.option("--json", "json", is_flag=True, help="Print the scores and any cautions as JSON.")
@_report
@click.option(
    "--missing", type=_missing, help="A row with a gap: score it, skip it, or stop. By default as fitted."
)
@config_option
@_overwrite
@_reading
@_running
def score(**options: Any) -> None:
    """Judge a saved model on new rows, and say if and where their coverage, spread or mean has moved."""
    from daskivm.cli.score import run_score

    run_score(options)


@cli.command()
@_model
@click.argument("data", nargs=-1, required=True)
@click.option("--out", required=True, metavar="FILE", help="Ends in .zarr, .parquet or .csv.")
@_target
@_group
@_missing_as_fitted
@config_option
@_overwrite
@_reading
@_running
def scan(**options: Any) -> None:
    """Test each column alone against the spread, and write its std_ratio, z, pvalue and qvalue.

    DATA needs all the columns that the model was fitted on.
    """
    from daskivm.cli.scan import run_scan

    run_scan(options)


@cli.command()
@_model
@click.argument("data", nargs=-1, required=True)
@click.option("--out", required=True, metavar="MODEL.json", help="The updated model. It may be MODEL itself.")
@_target
@_weight
@_group
@_printing
@_missing_as_fitted
@config_option
@_overwrite
@_reading
@_running
def update(**options: Any) -> None:
    """Take new rows into a saved model, without the old ones, and print its summary.

    DATA needs all the columns that the model was fitted on.
    """
    from daskivm.cli.update import run_update

    run_update(options)


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    echo_message(f"Warning: {message}")


def main() -> None:
    # Most objects are the libraries' own, and live to the end. Looking through them at each collection, and
    # again at the exit, would take a fifth of a small command's time.
    gc.set_threshold(_OBJECTS_A_COLLECTION)
    atexit.register(gc.freeze)
    warnings.showwarning = _show_warning
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a column's name may not fit the locale
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that it cleans up as Ctrl-C does
    try:
        sys.exit(cli.main(prog_name="daskivm", standalone_mode=False))
    except click.exceptions.NoArgsIsHelpError as error:
        error.show()
        sys.exit(2)
    except click.ClickException as error:
        message, status = f"Error: {error.format_message()}\nSee --help for the options.", 2
    except (click.Abort, KeyboardInterrupt):
        message, status = "Interrupted; nothing was left half written.", 130
    except Exception as error:
        if not (isinstance(error, InputError | MemoryError) or is_about_access(error)):
            raise  # a fault of this package keeps its traceback
        text = error.for_command if isinstance(error, InputError) else redacted(str(error))
        message, status = f"Error: {text.strip() or type(error).__name__}", 1
    echo_message(message)
    sys.exit(status)
