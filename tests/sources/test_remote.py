import logging
import random
import re
import threading
import traceback
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import urlsplit

import numpy as np
import pytest
import zarr

from daskivm import open_dataset
from daskivm.engine.identity import identity_of
from daskivm.errors import InputError
from daskivm.sources.containers import as_raw_table

from support import assert_same_fit, fit, write_group

NAMES = ["t.zarr", "t.parquet", "t.csv", "t.csv.gz"]
SECRET = "hunter2secret"


class Handler(BaseHTTPRequestHandler):
    """Serves `server.root`, unless `server.refusal` gives a status for the request."""

    def do_GET(self):
        path = self.server.root / urlsplit(self.path).path.lstrip("/")
        if status := self.server.refusal(self) or (None if path.is_file() else 404):
            self.server.refused += status != 404
            return self.connection.close() if status == "hang up" else self.send_error(status)
        content, wanted = path.read_bytes(), re.fullmatch(r"bytes=(\d+)-(\d+)", self.headers["Range"] or "")
        ranged = wanted and self.server.ranges
        content = content[int(wanted[1]) : int(wanted[2]) + 1] if ranged else content
        self.send_response(206 if ranged else 200)
        self.send_header("Content-Length", str(len(content)))
        self.end_headers()
        return self.wfile.write(content if self.command == "GET" else b"")

    do_HEAD = do_GET

    def log_message(self, *_):
        pass


def write_all(folder, clean):
    write_group(folder / "t.zarr", clean.X, clean.y, chunks=(100, 4))
    clean.frame.to_parquet(folder / "t.parquet", row_group_size=200)
    for name in NAMES[2:]:
        clean.frame.to_csv(folder / name, index=False)


@pytest.fixture
def server(tmp_path, clean, monkeypatch):
    monkeypatch.setattr("daskivm.sources.storage.remote._PAUSES", (0.001,) * 6)
    monkeypatch.setattr("daskivm.sources.storage.file._READ_AHEAD", 2**12)
    monkeypatch.setattr("daskivm.sources.formats.csv_files.PARTITION_BYTES", 2**15)
    monkeypatch.setattr("daskivm.sources.formats.arrow_files.PARTITION_BYTES", 2**14)
    write_all(tmp_path, clean)
    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as running:
        running.root, running.refusal, running.refused, running.ranges = tmp_path, lambda _: None, 0, True
        running.handle_error, running.url = lambda *_: None, f"http://127.0.0.1:{running.server_port}"
        threading.Thread(target=running.serve_forever, args=[0.01], daemon=True).start()
        yield running
        running.shutdown()


@pytest.mark.parametrize("name", NAMES)
def test_one_request_in_ten_may_fail(server, clean, name):
    draw = random.Random(0)
    server.refusal = lambda _: draw.choice([500, 503, 429, "hang up"]) if draw.random() < 0.1 else None
    assert_same_fit(fit(*open_dataset(f"{server.url}/{name}")), clean.model)
    assert server.refused >= 2


@pytest.mark.parametrize("name", NAMES[:3])
def test_headers_signed_addresses_and_servers_without_ranges(server, clean, name):
    server.ranges = False
    server.refusal = lambda r: None if "sig=a.b" in r.path or r.headers["X-Key"] == "open" else 403
    assert_same_fit(fit(*open_dataset(f"{server.url}/{name}?sig=a.b&v=1")), clean.model)
    options = {"headers": {"X-Key": "open"}}
    assert_same_fit(fit(*open_dataset(f"{server.url}/{name}", storage_options=options)), clean.model)
    with pytest.raises(InputError, match=rf"{name}.*403"):
        open_dataset(f"{server.url}/{name}")


@pytest.mark.parametrize("name", NAMES[:3])
def test_a_cache_in_front(server, clean, name, tmp_path):
    options = {"simplecache": {"cache_storage": str(tmp_path / "cache")}}
    assert_same_fit(
        fit(*open_dataset(f"simplecache::{server.url}/{name}", storage_options=options)), clean.model
    )


@pytest.mark.parametrize("name", NAMES[:3])
@pytest.mark.parametrize("where", ["password", "header", "query"])
def test_a_lasting_failure_gives_its_cause_and_no_credential(server, name, where, caplog, daskivm):
    caplog.set_level(logging.INFO)
    url = f"{server.url}/{name}" + f"?sig={SECRET}" * (where == "query")
    url = url.replace("://", f"://me:{SECRET}@") if where == "password" else url
    options = {"headers": {"Authorization": f"Bearer {SECRET}"}} if where == "header" else {}
    X, y = open_dataset(url, storage_options=options)
    server.refusal = lambda _: 503
    for action in (lambda: fit(X, y), lambda: open_dataset(url, storage_options=options)):
        with pytest.raises(InputError, match="503") as caught:
            action()
        assert SECRET not in "".join(traceback.format_exception(caught.value)) + caplog.text
        assert "Restore" not in str(caught.value)
    done = daskivm("fit", url)
    assert done.status == 1 and "503" in done.err and SECRET not in done.err


@pytest.mark.parametrize("name", NAMES[:3])
def test_a_workers_log_holds_no_credential(server, name, client):
    X, y = open_dataset(f"{server.url}/{name}".replace("://", f"://me:{SECRET}@"))
    server.refusal = lambda _: 403
    with pytest.raises(InputError, match="403"):
        fit(X, y)
    logs = str(client.get_worker_logs())
    assert "403" in logs and SECRET not in logs


def test_stale_consolidated_metadata_is_not_believed(server, clean):
    group = write_group(server.root / "old.zarr", clean.X, clean.y / 2)
    with pytest.warns(UserWarning, match="onsolidated"):
        stale = zarr.consolidate_metadata(group.store)
    group["y"].attrs["scale_factor"] = 2
    for path in (server.root / "old.zarr", f"{server.url}/old.zarr"):
        np.testing.assert_array_equal(open_dataset(path)[1], clean.y)
    np.testing.assert_allclose(fit(stale["X"], stale["y"]).predict(clean.X), clean.model.predict(clean.X))


def test_a_store_on_the_web_takes_a_checkpoint(server, clean, tmp_path):
    assert_same_fit(fit(*open_dataset(f"{server.url}/t.zarr"), checkpoint=tmp_path / "work"), clean.model)
    before = identity_of(as_raw_table(*open_dataset(f"{server.url}/t.zarr")))
    assert identity_of(as_raw_table(*open_dataset(f"{server.url}/t.zarr"))) == before
    zarr.open_array(tmp_path / "t.zarr/X")[1500:1600] = 0
    assert identity_of(as_raw_table(*open_dataset(f"{server.url}/t.zarr"))) != before


def test_s3_with_no_format_and_a_fresh_listing(tmp_path, clean, monkeypatch):
    import boto3
    from moto.server import ThreadedMotoServer

    monkeypatch.setenv("AWS_EC2_METADATA_DISABLED", "true")
    write_all(tmp_path, clean)
    s3 = ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    s3.start()
    try:
        options = {
            "key": "dummy",
            "secret": "dummy",
            "endpoint_url": f"http://127.0.0.1:{s3.get_host_and_port()[1]}",
        }
        keys = {"aws_access_key_id": "dummy", "aws_secret_access_key": "dummy", "region_name": "us-east-1"}
        bucket = boto3.resource("s3", endpoint_url=options["endpoint_url"], **keys).create_bucket(
            Bucket="data"
        )
        for path in filter(lambda path: path.is_file(), tmp_path.rglob("*")):
            bucket.put_object(Key=str(path.relative_to(tmp_path)), Body=path.read_bytes())
        for name in NAMES[:3]:
            assert_same_fit(fit(*open_dataset(f"s3://data/{name}", storage_options=options)), clean.model)
        stored = open_dataset("s3://data/t.zarr", storage_options=options)
        assert_same_fit(fit(*stored, checkpoint=tmp_path / "work"), clean.model)
        before = identity_of(as_raw_table(*stored))
        bucket.put_object(Key="t.zarr/X/another", Body=b"1")
        assert identity_of(as_raw_table(*stored)) != before
        for count in (1, 2):
            bucket.put_object(Key=f"parts/k={count}/p.parquet", Body=(tmp_path / "t.parquet").read_bytes())
            X, _ = open_dataset("s3://data/parts", storage_options=options)
            assert X.k.sum().compute() == 2000 * (1, 3)[count - 1]
    finally:
        s3.stop()


@pytest.mark.parametrize("address", ["my t.csv?sig={}", "t.csv?a=b c{}", "t.parquet?{}", "t.zarr?{}"])
def test_a_token_is_sent_and_never_shown_whatever_its_form(server, clean, address, daskivm):
    url = f"{server.url}/{address.format(SECRET)}"
    server.refusal = lambda _: 403
    done = daskivm("fit", url)
    assert done.status == 1 and "403" in done.err and SECRET not in done.err
    server.refusal = lambda request: None if SECRET in request.path else 403
    assert len(np.asarray(open_dataset(url.replace("my ", ""))[1])) == len(clean.y)
