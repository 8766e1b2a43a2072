"""Fits stopped at random points, on each kind of source, and run again with or without one value changed."""

import os
import tempfile
import threading
import time
import warnings
from contextlib import ExitStack, suppress
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from itertools import count, product
from pathlib import Path
from unittest import mock

import boto3
import numpy as np
import pandas as pd
import zarr
from moto.server import ThreadedMotoServer

from daskivm import IndexVolatilityRegressor, open_dataset
from daskivm.engine.checkpoint import Checkpoint

from harness import heading, row, run_parts

NAMES = ("t.zarr", "t.parquet", "t.csv", "t.csv.gz")
ROWS, SAMPLED = 8000, 2000  # so that a fit takes several passes


class Stopped(BaseException):
    pass


class Quiet(SimpleHTTPRequestHandler):
    def log_message(self, *_):
        pass


def write(folder, name, table, bucket):
    path = folder / name
    if name.endswith("zarr"):
        group = zarr.open_group(path, mode="w")
        group.create_array("X", data=table.drop(columns="y").to_numpy(), chunks=(500, 3))
        group.create_array("y", data=table.y.to_numpy(), chunks=(500,))
    elif name.endswith("parquet"):
        table.to_parquet(path, row_group_size=500)
    else:
        table.to_csv(path, index=False)
    for file in filter(Path.is_file, [path, *path.rglob("*")]):
        bucket.put_object(Key=str(file.relative_to(folder)), Body=file.read_bytes())


def fitted(url, storage, folder=None, stop_at=None):
    """The model, or None if it was stopped; and how many pieces it saved."""
    save, saved, model = Checkpoint.save, count(), None

    def counted(*arguments):
        number = next(saved)
        if stop_at is not None and number >= stop_at:
            raise Stopped
        save(*arguments)

    with mock.patch.object(Checkpoint, "save", counted), suppress(Stopped):
        model = IndexVolatilityRegressor(checkpoint=folder).fit(*open_dataset(url, storage_options=storage))
    return model, next(saved)


def _trial(rng, url, storage, rewrite, changes):
    X = rng.normal(size=(ROWS, 3))
    table = pd.DataFrame(X, columns=list("abc")).assign(
        y=X[:, 0] + np.exp(X[:, 1] / 2) * rng.normal(size=ROWS)
    )
    rewrite(table)
    with tempfile.TemporaryDirectory() as work:
        pieces = fitted(url, storage, work)[1]
        stop_at = int(rng.integers(2, pieces))
        fitted(url, storage, work, stop_at)
        if changes:
            time.sleep(1)  # a web server gives times to the second
            table.loc[rng.integers(ROWS), "y"] += 50
            rewrite(table)
        model, saved = fitted(url, storage, work)
    return np.allclose(
        model.predict_std(X), fitted(url, storage)[0].predict_std(X), rtol=1e-6
    ), saved < pieces


def resume(options):
    warnings.simplefilter("ignore")
    os.environ["AWS_EC2_METADATA_DISABLED"] = "true"
    rng, s3 = np.random.default_rng(0), ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    with ExitStack() as stack:
        stack.enter_context(mock.patch("daskivm.engine.sample._MOST_ROWS", SAMPLED))
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        web = stack.enter_context(ThreadingHTTPServer(("127.0.0.1", 0), partial(Quiet, directory=folder)))
        threading.Thread(target=web.serve_forever, daemon=True).start()
        stack.callback(web.shutdown)
        s3.start()
        stack.callback(s3.stop)
        endpoint = f"http://127.0.0.1:{s3.get_host_and_port()[1]}"
        keys = {"aws_access_key_id": "dummy", "aws_secret_access_key": "dummy", "region_name": "us-east-1"}
        bucket = boto3.resource("s3", endpoint_url=endpoint, **keys).create_bucket(Bucket="data")
        roots = {
            str(folder): None,
            "s3://data": {"key": "dummy", "secret": "dummy", "endpoint_url": endpoint},
            f"http://127.0.0.1:{web.server_port}": None,
        }
        heading(
            "where",
            "source",
            "unchanged: the same model",
            "work was reused",
            "changed: the fresh model",
            "reused",
        )
        for (root, storage), name in product(roots.items(), NAMES):
            trial = partial(
                _trial, rng, f"{root}/{name}", storage, partial(write, folder, name, bucket=bucket)
            )
            counts = [
                np.sum([trial(changes) for _ in range(options.runs)], axis=0) for changes in (False, True)
            ]
            row(
                root.partition(":")[0] if storage or ":" in root else "local",
                name,
                *np.concatenate(counts).tolist(),
            )


if __name__ == "__main__":
    run_parts(__doc__, [resume], runs=3)
