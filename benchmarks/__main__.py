"""Rerun every benchmark on the page, one at a time and each in a process of its own."""

import os
import re
import subprocess
import sys

from benchmarks.harness import PAGE, ROOT

environment = {**os.environ, "OPENBLAS_NUM_THREADS": "1"}
failed = []
for name in re.findall(r"<!-- (\w+) -->", PAGE.read_text("utf-8")):
    print(f"\n== {name}", flush=True)
    command = [sys.executable, "-m", f"benchmarks.{name}", *sys.argv[1:]]
    if subprocess.run(command, cwd=ROOT, env=environment, check=False).returncode:
        failed.append(name)
sys.exit(f"failed: {', '.join(failed)}" if failed else 0)
