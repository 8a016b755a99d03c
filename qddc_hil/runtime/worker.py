"""A process that computes beside the loop, and may crash or hang without harming it.

It is a fresh interpreter rather than ``multiprocessing``'s, so it never imports the user's main
module: that would run a script without a main guard again, and fail in a notebook.
"""

from __future__ import annotations

import contextlib
import os
import pickle
import queue
import subprocess
import sys
import threading
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, TypeVar

from qddc_hil.errors import QddcError

Result = TypeVar("Result")


class WorkerFailed(QddcError):
    """The worker process crashed, hung or could not start."""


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
        return self._thread.submit(self._call, function, arguments, timeout)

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
        process = self._started()
        assert process.stdin is not None and process.stdout is not None
        hung = threading.Event()

        def give_up() -> None:
            hung.set()
            process.kill()

        watchdog = threading.Timer(timeout or threading.TIMEOUT_MAX, give_up)
        watchdog.start()
        try:
            pickle.dump((function, arguments), process.stdin)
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
                        start_new_session=True,  # Ctrl-C is the loop's to handle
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


def serve() -> None:
    """Answer calls until standard input closes, as it does when the loop's process dies."""
    answers = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # what a solver prints must not land among the answers
    calls: queue.SimpleQueue[Any] = queue.SimpleQueue()

    def listen() -> None:
        try:
            while True:
                calls.put(pickle.load(sys.stdin.buffer))
        finally:
            os._exit(1)

    threading.Thread(target=listen, daemon=True).start()
    while True:
        function, arguments = calls.get()
        try:
            answer = pickle.dumps((function(*arguments), None))
        except QddcError as error:
            answer = pickle.dumps((None, error))
        except Exception as error:
            answer = pickle.dumps((None, WorkerFailed(f"the worker process failed: {error!r}")))
        answers.write(answer)
        answers.flush()
