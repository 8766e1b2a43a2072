"""Where a command's work runs: threads, a local cluster, or the user's own."""

import logging
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import dask
from dask.system import CPU_COUNT
from dask.utils import parse_bytes

from daskivm.errors import InputError

SMALL_BYTES = 256 * 2**20  # below this, threads are done before worker processes would have started
_CONNECT_SECONDS = 4
_LEAVE_CTRL_C_TO_THE_COMMAND = "import signal\nsignal.signal(signal.SIGINT, signal.SIG_IGN)"


@contextmanager
def local_cluster(workers: int, memory_limit: str = "auto") -> Iterator[Any]:
    """A client of single-threaded worker processes. Every port is on loopback."""
    from distributed import Client, LocalCluster

    with (
        tempfile.TemporaryDirectory(prefix="daskivm-", ignore_cleanup_errors=True) as scratch,
        dask.config.set({"temporary-directory": scratch}),
        LocalCluster(
            n_workers=workers,
            threads_per_worker=1,
            memory_limit=memory_limit,
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",
            worker_dashboard_address="127.0.0.1:0",
            preload=[_LEAVE_CTRL_C_TO_THE_COMMAND],
            silence_logs=logging.CRITICAL,  # a task's error comes back to the client anyway
        ) as cluster,
        Client(cluster) as client,
    ):
        yield client


@contextmanager
def running_on(scheduler: str | None, workers: int | None, memory_limit: str, size: float) -> Iterator[None]:
    if scheduler and workers is not None:
        raise InputError("--scheduler and --workers exclude each other; give one.")
    try:
        parse_bytes("0" if memory_limit == "auto" else memory_limit)
    except ValueError:
        raise InputError(f"--memory-limit must be a size such as 2GB; got {memory_limit!r}.") from None
    if scheduler:
        with _connected(scheduler):
            yield
    elif workers == 0 or (workers is None and size < SMALL_BYTES):
        yield
    else:
        with local_cluster(workers or CPU_COUNT, memory_limit):
            yield


@contextmanager
def _connected(address: str) -> Iterator[None]:
    from distributed import Client

    logging.getLogger("distributed").setLevel(logging.CRITICAL)
    try:
        # A default client that fails to connect stays Dask's default, so another one tries first.
        Client(address, timeout=_CONNECT_SECONDS, set_as_default=False).close()
    except (OSError, ValueError, TypeError, RuntimeError) as error:
        if address.startswith(("tls:", "wss:")) and not isinstance(error, OSError):
            raise InputError(
                f"{address} needs a certificate. Set ca-file, and the client's cert and key, under "
                "distributed.comm.tls in Dask's configuration."
            ) from error
        raise InputError(
            f"No Dask scheduler answered at {address}. Check the address, and that it runs."
        ) from error
    with Client(address) as client:
        if not client.nthreads():
            print(f"Waiting for a worker to join {address}.", file=sys.stderr)
        yield
