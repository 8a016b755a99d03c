"""A message names an option as its reader would type it."""

import ast
import inspect
import json
import math
import re
import typing
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import typer

import qddc_hil as qddc
from qddc_hil.cli.main import app, execute
from qddc_hil.options import OPTIONS, WHEN_TUNING, either, option, with_reader, worded_for
from qddc_hil.processes import Worker, WorkerPool
from qddc_hil.runtime.scenario.scenario import Scenario
from tests.support import ROOT

FLAGS = {
    name: frozenset(flag for each in command.params for flag in (*each.opts, *each.secondary_opts))
    for name, command in typer.main.get_command(app).commands.items()
}
SPELLINGS = [(False, *each) for each in OPTIONS.items()]
SPELLINGS += [(True, *each) for each in WHEN_TUNING.items()]
each_spelling = pytest.mark.parametrize(("tuning", "name", "spelling"), SPELLINGS)

# The plant has an offset, and [controller] does not allow for one.
SCENARIO = """
version = 1
dt = 0.1
state = [{ name = "y", resolution = 0.001 }]
input = [{ name = "u", limits = [-2, 2] }]
plant = { model = "discrete", A = [[0.5]], B = [[1.0]], offset = 1.0 }
collect = { steps = 60, amplitude = 1.0 }
controller = { rho = 0.8, noise = 0.01 }
"""
# Its one input cannot take the output above 70.
RIG = """
version = 2
dt = 1
output = [{ name = "y", resolution = 0.1, setpoint = 150 }]
input = [{ name = "u", limits = [0, 100] }]
plant = { model = "transfer", numerator = [0.5], denominator = [10, 1], rest = 20 }
collect = { steps = 150, amplitude = 40, hold = 6 }
"""
COLUMNS = {"states": "y", "inputs": "u"}


@pytest.fixture(autouse=True)
def _files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("offset.toml").write_text(SCENARIO)
    Path("rig.toml").write_text(RIG)
    write_log("log.csv")


def write_log(name, stop=math.inf):
    rng = np.random.default_rng(0)
    rows, y = ["time,y,u"], 40.0
    for time, u in enumerate(np.repeat(rng.uniform(0, 100, 50), 6)):
        rows.append(f"{time},{y:.2f},{u:.3f}")
        y = min(0.9 * y + 0.05 * u + 2 + rng.uniform(-0.02, 0.02), stop)
    Path(name).write_text("\n".join(rows))


def in_python(function, *arguments, **keywords):
    with pytest.raises(qddc.QddcError) as caught:
        function(*arguments, **keywords)
    return str(caught.value)


def result_of(line, capsys):
    execute([*line.split(), "--json"])
    return json.loads(capsys.readouterr().out)


def test_one_fault_gives_the_keyword_the_key_and_the_flag(capsys):
    data = qddc.read_data("log.csv", **COLUMNS, resolution=0.01)
    assert "With an offset (offset=True)," in in_python(qddc.synthesize, data, 0.8, noise=0.03)

    key = "With an offset (offset = true under [controller]),"
    assert key in in_python(qddc.run_scenario, qddc.load_scenario("offset.toml"))
    assert key in result_of("run offset.toml", capsys)["reason"]

    line = "synth log.csv --states y --inputs u --resolution 0.01 --rho 0.8 --noise 0.03"
    assert "With an offset (--offset, or" in result_of(line, capsys)["reason"]


def test_so_does_a_fault_in_tuning(capsys):
    asked = {"outputs": "y", "inputs": "u", "limits": (0, 100), "setpoint": 150}
    assert "another setpoint (`setpoint`)" in in_python(qddc.tune, "log.csv", **asked)

    key = "another setpoint (setpoint under [[output]])"
    assert key in result_of("tune rig.toml", capsys)["reason"]
    line = "tune log.csv --outputs y --inputs u"
    assert key in result_of(f"{line} --scenario rig.toml", capsys)["reason"]

    reason = result_of(f"{line} --limits 0:100 --setpoint 150", capsys)["reason"]
    assert "another setpoint (--setpoint, or" in reason


@pytest.mark.parametrize(
    ("name", "value", "keyword", "key", "flag"),
    [
        ("rho", None, "`rho`", "rho under [controller]", "--rho"),
        ("rho", np.array([0.5, 1.0]), "rho=[0.5, 1]", "rho = [0.5, 1] under [controller]", None),
        ("mode", "auto", 'mode="auto"', 'mode = "auto" under [controller]', "--mode auto"),
        ("offset", False, "offset=False", "offset = false under [controller]", "--no-offset"),
        ("bits", np.int64(8), "Actuator(bits=8)", "bits = 8 under [[input]]", "--bits 8"),
        ("limits", None, "Actuator(low=..., high=...)", "limits under [[input]]", "--limits"),
        (
            "limits",
            (0.0, math.inf),
            "Actuator(low=0, high=math.inf)",
            "limits = [0, inf] under [[input]]",
            "--limits 0:",
        ),
        ("stride", 4, "read_data(stride=4)", "read_data(stride=4)", "--stride 4"),
    ],
)
def test_a_value_is_written_as_it_is_typed(name, value, keyword, key, flag):
    assert option(name, value) == keyword
    with worded_for(scenario=True):
        assert option(name, value) == key
    with worded_for(flags=FLAGS["synth"]):
        assert option(name, value) == (flag or "--rho 0.5,1")


def test_the_flag_of_another_command_comes_with_that_command():
    with worded_for(flags=FLAGS["run"], scenario=True):
        assert option("firmware", "portable") == "`qddc export --firmware portable`"
        assert either(command="this", python="that") == "this"
    assert either(command="this", python="that") == "that"


@pytest.mark.parametrize(("command", "flag"), [("tune", "--outputs"), ("verify", "--states")])
def test_the_outputs_have_the_flag_that_the_command_takes(command, flag):
    with worded_for(flags=FLAGS[command], tuning=True):
        assert option("states") == flag


def test_a_scenarios_user_in_python_is_told_which_call_takes_a_keyword():
    with worded_for(scenario=True, tuning=True):
        assert option("span") == "tune(span=...)"


def test_the_reader_reaches_threads_and_processes():
    with (
        closing(Worker()) as worker,
        closing(WorkerPool(1)) as pool,
        ThreadPoolExecutor(1) as threads,
    ):
        with worded_for(flags=FLAGS["synth"]):
            jobs = [each.submit(option, "rho") for each in (worker, pool)]
            jobs.append(threads.submit(with_reader(option), "rho"))
        assert [job.result() for job in jobs] == ["--rho"] * 3
        assert worker.submit(option, "rho").result() == "`rho`"


def test_a_file_verifies_for_another_reader_and_repeats_no_note(capsys):
    reading = {**COLUMNS, "resolution": 0.01, "span": (0, 250)}
    data = qddc.read_data("log.csv", **reading)
    ours = qddc.synthesize(data, 0.8, noise="auto", offset=True, mode="ess")
    qddc.save_controller(ours, "python.json")
    line = "log.csv --states y --inputs u --resolution 0.01 --span 0:250 --noise auto --offset"
    assert result_of(f"synth {line} --rho 0.8 --mode ess -o command.json", capsys)["certified"]
    theirs = qddc.load_controller("command.json")

    assert result_of("verify python.json log.csv -o again.json", capsys)["certified"]
    assert qddc.load_controller("again.json").assumptions.notes == theirs.assumptions.notes
    assert qddc.verify(theirs, data).assumptions.notes == ours.assumptions.notes


def test_a_stored_note_that_is_not_made_again_is_kept():
    data = qddc.read_data("log.csv", **COLUMNS, resolution=0.01)
    first, second = (replace(data, notes=(note,)) for note in ("rows were dropped", "another"))
    ours = qddc.synthesize(first, 0.8, noise="auto", offset=True, mode="ess")
    assert {"rows were dropped", "another"} <= set(qddc.verify(ours, second).assumptions.notes)


def test_a_tuned_file_whose_note_names_an_option_verifies_for_another_reader(capsys):
    write_log("stop.csv", stop=50)
    ours = qddc.tune("stop.csv", outputs="y", inputs="u", limits=(0, 100)).controller
    qddc.save_controller(ours, "python.json")
    line = "tune stop.csv --outputs y --inputs u --limits 0:100 -o command.json"
    assert result_of(line, capsys)["certified"]
    theirs = qddc.load_controller("command.json")
    assert ours.assumptions.notes[0].endswith("with `span`")
    assert theirs.assumptions.notes[0].endswith("with --span")

    assert result_of("verify python.json stop.csv", capsys)["certified"]
    table = np.loadtxt("stop.csv", delimiter=",", skiprows=1)
    log = qddc.Log.from_readings(table[:, 1], table[:, 2], resolution=0.01, dt=1)
    assert qddc.verify(theirs, log).accuracy == pytest.approx(theirs.accuracy)


@each_spelling
def test_each_keyword_exists(tuning, name, spelling):
    called, _, arguments = spelling.python.rpartition("(")
    # A keyword that stands alone is that of the call which the reader has made.
    alone = ["tune", "read_data"] if tuning else ["synthesize", "read_data", "run_scenario"]
    functions = [getattr(qddc, each) for each in ([called] if called else alone)]
    known = {keyword for each in functions for keyword in inspect.signature(each).parameters}
    keywords = re.findall(r"(\w+)=", arguments)
    assert keywords
    assert set(keywords) <= known


@each_spelling
def test_each_key_exists(tuning, name, spelling):
    if spelling.table:
        section = Scenario.model_fields[spelling.table.strip("[]")].annotation
        is_list = typing.get_origin(section) is list
        assert is_list == spelling.table.startswith("[[")
        assert name in (typing.get_args(section)[0] if is_list else section).model_fields


@each_spelling
def test_each_flag_exists(tuning, name, spelling):
    with worded_for(flags=FLAGS[spelling.command], tuning=tuning):
        assert option(name) in FLAGS[spelling.command]


def texts_in(node):
    """Yield each string with its line. An f-string is one, with its fields left out."""
    if isinstance(node, ast.Constant) and isinstance(node.value, str):
        yield node.lineno, node.value
    elif isinstance(node, ast.JoinedStr):
        words = [part.value for part in node.values if isinstance(part, ast.Constant)]
        yield node.lineno, "".join(words)
        for part in node.values:
            if isinstance(part, ast.FormattedValue):
                yield from texts_in(part)
    else:
        for child in ast.iter_child_nodes(node):
            yield from texts_in(child)


def stray_flags(text):
    """Return our flags in ``text`` that are not in a whole command line there."""
    ours = frozenset().union(*FLAGS.values())
    lines = " ".join(re.findall(r"(?:^|`)qddc [^`]*", text))
    return {flag for flag in re.findall(r"--[a-z-]+", text) if flag in ours and flag not in lines}


def test_the_check_for_flags_tells_a_command_line_from_a_flag():
    assert stray_flags("run `qddc synth DATA --rho 0.8`, or give --dt and --gc-sections") == {
        "--dt"
    }


def test_the_library_names_no_flag_itself():
    package = ROOT / "qddc_hil"
    found = [
        f"{path.relative_to(ROOT)}:{line}: {', '.join(sorted(flags))}"
        for path in sorted(package.rglob("*.py"))
        if path.parent != package / "cli" and path != package / "options.py"
        for line, text in texts_in(ast.parse(path.read_text("utf-8")))
        if (flags := stray_flags(text))
    ]
    assert not found, "\n".join(found)
