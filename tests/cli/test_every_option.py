"""No option of ``synth`` or ``verify`` is ignored: each changes the result, or is refused."""

import contextlib
import functools

import pytest
import typer

from qddc_hil.cli.main import app, execute
from tests.cli.workbench import LOG, LOOP, furnish, qddc

BASE = {"synth": f"synth {LOG} {LOOP}", "verify": "verify c.json log.csv"}
KNOWN = {
    "synth": "synth --model model.json --rho 0.8",
    "verify": "verify k.json --model model.json",
}
BARE = {"synth": f"synth {LOG} --rho 0.8", "verify": BASE["verify"]}
POSITIVE = {"row": "x", "column": "u", "low": 0.0, "high": None}


def changes(path, value):
    """The command certifies, and the entry at ``path`` becomes ``value``."""

    def check(before, after):
        assert after["exit"] == 0, after["reason"]
        entries = [before, after]
        for key in path.split("."):
            entries = [each[int(key)] if key.isdigit() else each.get(key) for each in entries]
        assert entries[0] != entries[1] == value

    return check


def refuses(code, cause):
    def check(before, after):
        assert (after["exit"], after["certified"]) == (code, False)
        assert cause in after["reason"]

    return check


# Each option has: the command without it, the words to add, and what must then happen.
SHARED = {
    "--rho": (BASE, "--rho 0.9", changes("rho", [0.9])),
    "--output": (BASE, "-o out.json", changes("path", "out.json")),
    "--gap": (BASE, "--gap 1e-9", refuses(2, "gap must be")),
    "--time-limit": (BASE, "--time-limit -1", refuses(2, "time limit must be")),
    "--model": (BASE, "--model model.json", refuses(2, "not both")),
    "--states": (BASE, "--states level", refuses(2, "'level'")),
    "--inputs": (BASE, "--inputs pump", refuses(2, "'pump'")),
    "--resolution": (BASE, "--resolution 0.02", changes("setup.sensors.0.resolution", 0.02)),
    "--saturation": (BASE, "--saturation -2.5:2.5", changes("setup.sensors.0.high", 2.5)),
    "--prior": (BASE, "--prior x:u=0:", changes("assumptions.priors", [POSITIVE])),
    "--time": (BASE, "--time clock", refuses(2, "'clock'")),
    "--dt": (KNOWN, "--dt 0.5", changes("assumptions.dt", 0.5)),
    "--jitter": (BASE, "--jitter 0.2", changes("assumptions.reading.jitter", 0.2)),
    "--span": (BASE, "--span :3 --span 100:", refuses(2, "from 100 s to inf s holds no step")),
    "--before": (BASE, "--before 0", changes("assumptions.reading.before", [0.0])),
    "--step": (BASE, "--step 0:1@100", refuses(2, "is not within the log")),
    "--change-only": (BASE, "--change-only --time none", refuses(2, "needs a time column")),
    "--encoding": (BASE, "--encoding klingon", refuses(2, "klingon")),
    "--decimal": (BASE, "--decimal ;", refuses(2, "decimal must be")),
    "--date-order": (BASE, "--date-order dym", refuses(2, "date_order must be")),
    "--scenario": (BARE, "--scenario rig.toml", changes("assumptions.noise", [0.002])),
    "--limits": (BASE, "--limits -4:4", changes("setup.actuators.0.high", 4.0)),
    "--bits": (BASE, "--bits 12", changes("setup.actuators.0.bits", 12)),
    "--levels": (BASE, "--levels 20", changes("setup.actuators.0.levels", 20)),
    "--dead-zone": (BASE, "--dead-zone 0.02", changes("setup.actuators.0.dead_zone", 0.02)),
    "--setpoint": (BASE, "--setpoint 0.5", changes("setup.setpoint", [0.5])),
    "--operating-input": (KNOWN, "--operating-input 0.1", changes("setup.operating_input", [0.1])),
    "--range": (BASE, "--range 0.5", changes("setup.operating_range", [0.5])),
    "--state-limits": (BASE, "--state-limits -2:2", changes("setup.state_limits", [[-2, 2]])),
}
CASES = {
    "synth": {
        **SHARED,
        "--report": (KNOWN, "--report k.html", changes("report", "k.html")),
        "--mode": (KNOWN, "--mode ss", changes("mode", "ss")),
        "--method": (KNOWN, "--method sign", changes("method", "sign")),
        "--rate": (KNOWN, "--rate 0.01", refuses(1, "below 0.01")),
        "--noise": (BASE, "--noise 0.003", changes("assumptions.noise", [0.003])),
        "--offset": (BASE, "--offset", changes("assumptions.offset", True)),
        "--stride": (BASE, "--stride 2", changes("assumptions.dt", pytest.approx(0.2))),
        "--delay": (KNOWN, "--delay", changes("setup.delay", True)),
        "--loop-delay": (KNOWN, "--loop-delay", changes("setup.delay", True)),
    },
    "verify": {
        **SHARED,
        "--mode": (KNOWN, "--mode sideways", refuses(2, "mode")),
        "--noise": (BASE, "--noise 0.003", refuses(1, "is claimed as")),
        "--offset": (BASE, "--offset", refuses(1, "is claimed as")),
        "--stride": (BASE, "--stride 2", refuses(2, "period of 0.1 s")),
        "--delay": (KNOWN, "--delay", refuses(1, "not proven")),
        "--loop-delay": (KNOWN, "--loop-delay", refuses(1, "not proven")),
    },
}


@pytest.fixture(scope="module")
def unchanged(tmp_path_factory):
    folder = tmp_path_factory.mktemp("options")
    furnish(folder)
    with contextlib.chdir(folder):
        qddc(f"{BASE['synth']} -o c.json")
        qddc(f"{KNOWN['synth']} -o k.json")
        yield functools.cache(qddc)


@pytest.mark.parametrize("command", CASES)
def test_every_option_has_a_case(command):
    parameters = typer.main.get_command(app).commands[command].params
    options = {max(each.opts, key=len) for each in parameters if each.opts[0].startswith("-")}
    assert options == {*CASES[command], "--json"}


@pytest.mark.parametrize(
    ("command", "option"), [(command, option) for command in CASES for option in CASES[command]]
)
def test_an_option_changes_the_result_or_is_refused(unchanged, command, option):
    lines, words, check = CASES[command][option]
    before = unchanged(lines[command])
    assert before["exit"] == 0
    check(before, qddc(f"{lines[command]} {words}"))


@pytest.mark.parametrize("command", CASES)
def test_without_json_the_result_is_text(unchanged, command, capsys):
    assert unchanged(KNOWN[command])["warnings"] == []
    assert execute(KNOWN[command].split()) == 0
    assert capsys.readouterr().out.startswith("Certified.\n")
