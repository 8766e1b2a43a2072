"""Keeps BLAS threads from multiplying with Dask's."""

from functools import cache

from threadpoolctl import ThreadpoolController

from daskivm.engine.setting import SharedSetting, Undo


@cache
def _controller() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401 (loads SciPy's own BLAS, so that it is found too)

    return ThreadpoolController().select(user_api="blas")


def _limit() -> Undo:
    before = [(library, library.num_threads) for library in _controller().lib_controllers]
    for library, _ in before:
        library.set_num_threads(1)

    def lift() -> None:
        for library, threads in before:
            if library.num_threads == 1:  # else the user has set another limit since
                library.set_num_threads(threads)
        with _controller().limit():  # changes nothing, but its end lets other threads set limits again
            pass

    return lift


# From version 3.8, threadpoolctl heeds only one thread, and would ignore a lift by another.
one_blas_thread = SharedSetting(_limit, by_one_thread=True).held
