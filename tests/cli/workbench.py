"""A folder of small files for one plant, x⁺ = 1.1x + u, and the commands run in process."""

import contextlib
import io
import json

import numpy as np

from qddc_hil.cli.main import execute
from qddc_hil.data.formats.stored import save_log
from qddc_hil.data.logs.log import Log

SCENARIO = """
version = 1
dt = 0.1
state = [{ name = "x", range = [-8, 8], bits = 12 }]
input = [{ name = "u", limits = [-3, 3] }]
plant = { model = "discrete", A = [[1.1]], B = [[1]] }
collect = { steps = 20, amplitude = 0.5, gain = [[-1]] }
[controller]
rho = 0.8
mode = "ess"
noise = 0.002
"""
LOG = "log.csv --states x --inputs u --resolution 0.01"
LOOP = "--rho 0.8 --mode ess --limits -3:3 --bits 10 --range 1"


def qddc(line):
    """Run a command line with --json, and return its fields and its ``exit`` code."""
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        code = execute([*line.split(), "--json"])
    return {**json.loads(printed.getvalue()), "exit": code}


def furnish(folder):
    """Write the files. Each input is held for two samples of 0.1 s."""
    rng = np.random.default_rng(0)
    x, u = np.zeros(61), np.zeros(61)
    for k in range(60):
        u[k] = u[k - 1] if k % 2 else round(-0.5 * x[k] + rng.uniform(-0.5, 0.5), 3)
        x[k + 1] = 1.1 * x[k] + u[k]
    x, time = x.round(2), 0.1 * np.arange(61)
    for name, header, columns in (
        ("log.csv", "time,x,u", [time, x, u]),
        ("untimed.csv", "x,u", [x, u]),
        ("renamed.csv", "time,y,u", [time, x, u]),
    ):
        np.savetxt(folder / name, np.column_stack(columns), "%.9g", ",", header=header, comments="")
    log = Log.from_readings(x, u, resolution=0.01, dt=0.1, states=["x"], inputs=["u"])
    save_log(log, folder / "ours.csv", noise=0.001)
    (folder / "model.json").write_text('{"A": [[1.1]], "B": [[1]]}')
    (folder / "rig.toml").write_text(SCENARIO)
