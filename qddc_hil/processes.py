"""Processes that compute beside this one, and may crash or hang without harming it.

Each is a fresh interpreter. A fork would inherit the solver's locks without its threads, and
``multiprocessing``'s own start imports the user's main module: that would run a script without a
main guard again, and fail in a notebook.
"""

from __future__ import annotations

import contextlib
import io
import os
import pickle
import queue
import subprocess
import sys
import threading
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from functools import partial
from pkgutil import resolve_name
from types import FunctionType
from typing import Any, ParamSpec, TypeVar

from qddc_hil.errors import QddcError
from qddc_hil.options import with_reader

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


class WorkerFailed(QddcError):
    """The worker process crashed, hung or could not start."""


def shielded_from_ctrl_c() -> dict[str, Any]:
    """Return the options of ``Popen`` with which a child does not get the terminal's Ctrl-C."""
    if sys.platform == "win32":  # which ignores start_new_session
        return {"creationflags": subprocess.CREATE_NEW_PROCESS_GROUP}
    return {"start_new_session": True}


class Worker:
    """Runs one importable function at a time. A thread does all the waiting, pipes included."""

    def __init__(self) -> None:
        self._thread = ThreadPoolExecutor(1, "qddc-worker")
        self._process: subprocess.Popen[bytes] | None = None
        self._lock = threading.Lock()
        self._closed = False

    def submit(
        self, function: Callable[..., Result], *arguments: Any, timeout: float | None = None
    ) -> Future[Result]:
        """Return at once. After ``timeout`` seconds or a crash, the future holds WorkerFailed."""
        return self._thread.submit(self._call, with_reader(function), arguments, timeout)

    def close(self) -> None:
        """End the process, whatever it is doing."""
        with self._lock:
            self._closed = True
            if self._process is not None:
                self._process.kill()
        self._thread.shutdown(cancel_futures=True)
        self._reap()

    def _call(
        self, function: Callable[..., Any], arguments: tuple[Any, ...], timeout: float | None
    ) -> Any:
        call = io.BytesIO()
        _CallPickler(call).dump((function, arguments))
        process = self._started()
        assert process.stdin is not None and process.stdout is not None
        hung = threading.Event()

        def give_up() -> None:
            hung.set()
            process.kill()

        watchdog = threading.Timer(timeout or threading.TIMEOUT_MAX, give_up)
        watchdog.start()
        try:
            pickle.dump(call.getvalue(), process.stdin)
            process.stdin.flush()
            value, error = pickle.load(process.stdout)
        except (OSError, EOFError, pickle.UnpicklingError):
            cause = f"crashed (exit code {self._reap()})"
            if hung.is_set():
                cause = f"gave no answer in {timeout:g} s"
            raise WorkerFailed(f"the worker process {cause}") from None
        finally:
            watchdog.cancel()
        if error is not None:
            raise error
        return value

    def _started(self) -> subprocess.Popen[bytes]:
        with self._lock:
            if self._closed:
                raise WorkerFailed("the worker process was closed")
            if self._process is None:
                path = os.pathsep.join(os.path.abspath(entry) for entry in sys.path)
                try:
                    self._process = subprocess.Popen(
                        [sys.executable, "-P", "-c", f"from {__name__} import serve; serve()"],
                        stdin=subprocess.PIPE,
                        stdout=subprocess.PIPE,
                        env={**os.environ, "PYTHONPATH": path, "OPENBLAS_NUM_THREADS": "1"},
                        **shielded_from_ctrl_c(),  # it is the parent's to handle
                    )
                except OSError as error:
                    raise WorkerFailed(f"the worker process could not start: {error}") from None
            return self._process

    def _reap(self) -> int | None:
        process, self._process = self._process, None
        if process is None:
            return None
        process.kill()
        with contextlib.suppress(OSError), process:  # closes the pipes, and waits
            pass
        return process.wait()


class WorkerPool(ThreadPoolExecutor):
    """Up to ``count`` workers, as an executor. Raises ``WorkerFailed`` if none can start.

    A task's exception comes back as it was raised. A crash fails only the task that it hits.
    """

    def __init__(self, count: int) -> None:
        super().__init__(count, "qddc-pool")
        self._workers = [Worker() for _ in range(count)]
        # The worker that was last in use is taken first, so no more start than are needed.
        self._idle: queue.LifoQueue[Worker] = queue.LifoQueue()
        for worker in self._workers:
            self._idle.put(worker)
        self._workers[-1]._started()

    def submit(
        self, fn: Callable[Arguments, Result], /, *args: Arguments.args, **kw: Arguments.kwargs
    ) -> Future[Result]:
        return super().submit(self._run, with_reader(partial(fn, *args, **kw)))

    def close(self) -> None:
        """End the processes, without waiting for their tasks."""
        self.shutdown(wait=False, cancel_futures=True)
        for worker in self._workers:
            worker.close()
        self.shutdown()

    def _run(self, task: Callable[[], Any]) -> Any:
        worker = self._idle.get()
        try:
            value, error = worker.submit(_outcome, task).result()
        finally:
            self._idle.put(worker)
        if error is not None:
            raise error
        return value


def _outcome(task: Callable[[], Any]) -> tuple[Any, Exception | None]:
    try:
        return task(), None
    except Exception as error:
        return None, error


class _CallPickler(pickle.Pickler):
    """A module that was started with ``-m`` may hold the task. A worker needs its real name."""

    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, FunctionType | type) and value.__module__ == "__main__":
            spec = getattr(sys.modules["__main__"], "__spec__", None)
            if spec is not None:
                return resolve_name, (f"{spec.name}:{value.__qualname__}",)
        return NotImplemented


def serve() -> None:
    """Answer calls until their pipe closes, as it does when the parent dies."""
    requests, answers = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    # On Windows, importing numpy or scipy inspects standard input, and waits for as long as a
    # thread is reading it (numpy/numpy#24290). So the pipe must not be standard input.
    with open(os.devnull, "rb") as nothing:
        os.dup2(nothing.fileno(), 0)
    os.dup2(2, 1)  # what a solver prints must not land among the answers
    calls: queue.SimpleQueue[bytes] = queue.SimpleQueue()

    def listen() -> None:
        try:
            while True:
                calls.put(pickle.load(requests))
        finally:
            os._exit(1)

    threading.Thread(target=listen, daemon=True).start()
    while True:
        call = calls.get()
        try:
            function, arguments = pickle.loads(call)
            answer = pickle.dumps((function(*arguments), None))
        except QddcError as error:
            answer = pickle.dumps((None, error))
        except Exception as error:
            answer = pickle.dumps((None, WorkerFailed(f"the worker process failed: {error!r}")))
        sys.stdout.flush()  # the process is ended by a kill, which flushes nothing
        answers.write(answer)
        answers.flush()
