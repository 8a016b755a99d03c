"""Where independent solves run: in local processes, or on a Dask cluster."""

from __future__ import annotations

import multiprocessing
import os
import signal
import sys
import threading
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, Future, ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager
from types import ModuleType
from typing import ParamSpec, TypeVar

from qddc_hil.errors import DeviceError, InputError

MAX_PROCESSES = 1024

_Arguments = ParamSpec("_Arguments")
_Value = TypeVar("_Value")


def executor_for(spec: str | None = None) -> AbstractContextManager[Executor]:
    """Open an executor for a ``with`` block.

    ``spec`` is None for one local process per core, a number of local processes, or the address
    of a Dask scheduler, such as ``tcp://127.0.0.1:8786``.

    Local processes do not run the calling script again, so it needs no main guard, and a
    notebook works too. In return, a task must be a function that they can import.
    """
    if spec is None:
        return _local(None)
    if "://" in spec:
        return _dask(spec)
    if spec.isdecimal() and 1 <= int(spec) <= MAX_PROCESSES:
        return _local(int(spec))
    raise InputError(
        f"the executor must be a number of local processes from 1 to {MAX_PROCESSES}, or a Dask "
        f"scheduler's address such as tcp://127.0.0.1:8786; got {spec!r}"
    )


class _Processes(ProcessPoolExecutor):
    """Fresh interpreters. A fork would inherit the solver's locks without its threads."""

    def __init__(self, count: int | None) -> None:
        if count is None and hasattr(os, "sched_getaffinity"):
            count = len(os.sched_getaffinity(0))
        super().__init__(count, multiprocessing.get_context("spawn"), _prepare_worker)

    def submit(
        self, fn: Callable[_Arguments, _Value], /, *args: _Arguments.args, **kw: _Arguments.kwargs
    ) -> Future[_Value]:
        # Workers start here, and would run the file behind __main__. A module that was started
        # with -m stays visible, since it can be imported and may hold the task.
        main = sys.modules["__main__"]
        if getattr(main, "__spec__", None) is None:
            sys.modules["__main__"] = ModuleType("__main__")
        threads = os.environ.get("OPENBLAS_NUM_THREADS")
        os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # the cores are all taken already
        try:
            return super().submit(fn, *args, **kw)
        finally:
            sys.modules["__main__"] = main
            if threads is None:
                os.environ.pop("OPENBLAS_NUM_THREADS", None)

    def abandon(self) -> None:
        """End the workers without waiting for their tasks."""
        for worker in list((self._processes or {}).values()):
            worker.terminate()


def _prepare_worker() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is the parent's to handle
    threading.Thread(target=_end_with_parent, daemon=True).start()


def _end_with_parent() -> None:
    parent = multiprocessing.parent_process()
    assert parent is not None
    parent.join()
    os._exit(1)


@contextmanager
def _local(count: int | None) -> Iterator[Executor]:
    pool: Executor
    try:
        if multiprocessing.current_process().daemon:
            raise OSError("this is a daemon process")
        pool = _Processes(count)
    except (OSError, NotImplementedError) as error:
        message = f"cannot start worker processes ({error}); solving one at a time"
        warnings.warn(message, RuntimeWarning, stacklevel=3)
        pool = ThreadPoolExecutor(1)
    try:
        yield pool
    except BaseException:
        if isinstance(pool, _Processes):
            pool.abandon()
        pool.shutdown(cancel_futures=True)
        raise
    pool.shutdown()


@contextmanager
def _dask(address: str) -> Iterator[Executor]:
    try:
        from distributed import Client
    except ImportError:
        raise InputError("a scheduler's address needs Dask: pip install 'qddc-hil[dask]'") from None
    try:
        client = Client(address, timeout=10, set_as_default=False)
    except ValueError as error:
        raise InputError(f"{address} is not the address of a Dask scheduler: {error}") from None
    except OSError as error:
        raise DeviceError(f"no Dask scheduler answers at {address}: {error}") from None
    with client:
        yield client.get_executor(pure=False)
