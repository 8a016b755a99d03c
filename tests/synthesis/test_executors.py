import os
import subprocess
import sys
import time

import pytest

from qddc_hil.errors import InputError
from qddc_hil.synthesis import executors
from qddc_hil.synthesis.executors import executor_for

UNGUARDED = """
import os
from qddc_hil.synthesis.executors import executor_for
print("started")
with executor_for() as pool:
    print(pool.submit(os.getpid).result() != os.getpid())
"""


@pytest.mark.parametrize("arguments", [["script.py"], ["-"], ["-c", UNGUARDED]])
def test_a_script_needs_no_main_guard_and_runs_once(tmp_path, arguments):
    (tmp_path / "script.py").write_text(UNGUARDED)
    done = subprocess.run(
        [sys.executable, *arguments], input=UNGUARDED, cwd=tmp_path, capture_output=True, text=True
    )
    assert (done.stdout.split(), done.stderr) == (["started", "True"], "")


def test_an_interrupt_ends_the_workers_without_waiting():
    with pytest.raises(KeyboardInterrupt), executor_for("1") as pool:
        worker = pool.submit(os.getpid).result()
        endless = pool.submit(time.sleep, 3600)
        raise KeyboardInterrupt
    assert endless.done()
    with pytest.raises(ProcessLookupError):
        os.kill(worker, 0)


def test_without_processes_it_says_so_and_goes_on(monkeypatch):
    def unavailable(*arguments):
        raise NotImplementedError("no semaphores")

    monkeypatch.setattr(executors.ProcessPoolExecutor, "__init__", unavailable)
    with pytest.warns(RuntimeWarning, match="no semaphores"), executor_for() as pool:
        assert pool.submit(os.getpid).result() == os.getpid()


@pytest.mark.parametrize("spec", ["", "0", "-1", "2.5", "many", "99999"])
def test_a_bad_spec_says_what_is_allowed(spec):
    with pytest.raises(InputError, match="number of local processes"):
        executor_for(spec)


def test_dask_names_its_extra_when_missing(monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(InputError, match=r"qddc-hil\[dask\]"), executor_for("tcp://127.0.0.1:1"):
        pass
