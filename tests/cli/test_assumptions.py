"""An assumption keeps its meaning from the file that states it to the certificate."""

import json
from pathlib import Path

import pytest

from qddc_hil.cli.main import execute
from qddc_hil.controllers.file import _checksum
from qddc_hil.data.formats.stored import save_transitions
from qddc_hil.data.reading.readers import read_data
from tests.cli.workbench import LOG, LOOP, SCENARIO, furnish, qddc

UNTIMED = LOG.replace("log.csv", "untimed.csv")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    furnish(tmp_path)
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def made():
    result = qddc(f"synth {LOG} {LOOP} --levels 25 --prior *:u=0: -o c.json")
    assert result["exit"] == 0
    return result


def refused(line, code, *causes):
    result = qddc(line)
    assert (result["exit"], result["certified"]) == (code, False)
    for cause in causes:
        assert cause in result["reason"]


def test_a_stored_noise_bound_is_not_used_at_another_stride():
    assert qddc("synth ours.csv --rho 0.8")["assumptions"]["noise"] == [0.001]
    for command in ("synth --rho 0.8", "min-rho"):
        refused(f"{command} ours.csv --stride 2", 2, "for a stride of 1", "--noise")
    stated = qddc("synth ours.csv --rho 0.8 --stride 2 --noise 0.003")
    assert stated["assumptions"]["noise"] == [0.003]


def test_a_controller_of_unknown_period_keeps_its_stride():
    assert qddc(f"synth {UNTIMED} --rho 0.8 --noise 0.001 -o c.json")["exit"] == 0
    refused("verify c.json untimed.csv --stride 2 --range 1", 2, "stride of 1", "stride of 2")


def test_a_model_leaves_a_controller_its_period_and_names(made):
    assumed = qddc("verify c.json --model model.json")["assumptions"]
    assert (assumed["dt"], assumed["states"]) == (made["assumptions"]["dt"], ["x"])


def test_a_loop_option_keeps_the_rest_of_the_loop(made):
    wider = qddc("verify c.json log.csv --limits -4:4")["setup"]
    assert wider["actuators"] == [made["setup"]["actuators"][0] | {"low": -4, "high": 4}]
    assert wider["operating_range"] == [1]
    assert qddc("verify c.json log.csv --range 0.5")["setup"] == made["setup"] | {
        "operating_range": [0.5]
    }
    refused("verify c.json log.csv --range 100", 1, "the limit of input u")
    refused("verify c.json log.csv --saturation -0.9:0.9", 1, "sensor range")


def test_a_prior_keeps_those_on_other_entries(made):
    priors = qddc("verify c.json log.csv --prior x:x=0:")["assumptions"]["priors"]
    assert [(prior["row"], prior["column"]) for prior in priors] == [("*", "u"), ("x", "x")]
    priors = qddc("verify c.json log.csv --prior x:u=0.5:")["assumptions"]["priors"]
    assert [prior["low"] for prior in priors] == [0.5]


def test_repeating_the_stored_options_confirms_the_stored_claims(made):
    assert qddc(f"verify c.json {LOG}")["rate"] == made["rate"]


def test_a_controller_with_a_delay_is_not_judged_without_it():
    assert qddc("synth --model model.json --rho 0.8 --delay -o k.json")["exit"] == 0
    refused("verify k.json --model model.json --no-delay", 2, "pending input")


@pytest.mark.parametrize("options", ["", "--range 0.5", "--rho 0.9", "--resolution 0.02"])
def test_an_edit_is_found_whatever_the_options(made, options):
    fields = json.loads(Path("c.json").read_text("utf-8"))
    Path("c.json").write_text(json.dumps(fields | {"gamma": 2 * fields["gamma"]}))
    refused(f"verify c.json log.csv {options}", 1, "edited")


@pytest.mark.parametrize(
    ("key", "value"),
    [
        ("region", [1000.0]),
        ("region", [None]),
        ("excursion", [0.001]),
        ("accuracy", [1e-9]),
        ("rate", 0.01),
        ("rate_lower", 0.99),
        ("sources", {"sensor": 0.0}),
        ("sources", {"sensor": 9.0, "actuator": 9.0, "equilibrium": 9.0}),
        ("mode", "fastest"),
        ("method", "guess"),
        ("assumptions.samples", 100000),
        ("assumptions.logged", [[-100.0, 100.0]]),
        ("assumptions.exceedance", 0.01),
    ],
)
def test_a_false_claim_is_found_though_its_checksum_is_right(made, key, value):
    fields = json.loads(Path("c.json").read_text("utf-8"))
    del fields["checksum"]
    group, _, name = key.rpartition(".")
    (fields[group] if group else fields)[name] = value
    Path("c.json").write_text(json.dumps(fields | {"checksum": _checksum(fields)}))
    named = "noise_estimated" if name == "exceedance" else name
    for options in ("", "--range 0.5"):
        refused(f"verify c.json log.csv {options}", 1, named, "is claimed as")


def test_a_scenario_takes_only_its_own_period(made):
    Path("slow.toml").write_text(SCENARIO.replace("dt = 0.1", "dt = 0.2"))
    for command in (f"synth {LOG}", "verify c.json log.csv"):
        refused(f"{command} --scenario slow.toml", 2, "0.2 s", "0.1 s", "--stride 2")
    assert qddc(f"synth {LOG} --scenario slow.toml --stride 2")["exit"] == 0
    refused("synth --model model.json --dt 0.1 --scenario slow.toml", 2, "0.2 s", "0.1 s")
    refused(f"synth {UNTIMED} --scenario rig.toml --stride 2", 2, "--dt")
    assert qddc("synth --model model.json --scenario slow.toml")["assumptions"]["dt"] == 0.2


def test_a_scenario_takes_only_its_own_channels():
    data = "renamed.csv --states y --inputs u --resolution 0.01"
    refused(f"synth {data} --scenario rig.toml", 2, "states are x", "have y")


def test_the_reading_options_reach_a_scenarios_loop():
    refused("synth --model model.json --scenario rig.toml --delay", 2, "--no-loop-delay")
    assert qddc("synth --model model.json --scenario rig.toml --delay --no-loop-delay")["exit"] == 0
    assert qddc(f"synth {LOG} --scenario rig.toml")["excursion"][0] > 0.9
    assert qddc(f"synth {LOG} --scenario rig.toml --saturation -0.9:0.9")["excursion"][0] < 0.9


def test_a_scenarios_prior_may_be_on_every_state():
    Path("rig.toml").write_text(SCENARIO + 'priors = [{ row = "*", column = "u", high = 0 }]')
    refused(f"synth {LOG} --scenario rig.toml", 1, "a wrong prior")


def test_a_table_refuses_the_options_that_it_cannot_use():
    save_transitions(read_data("ours.csv"), "table.csv")
    refused("synth table.csv --rho 0.8 --dt 0.5", 2, "0.1 s", "0.5 s")
    refused("synth table.csv --rho 0.8 --jitter 0.2", 2, "--jitter applies to a time log")


def test_warnings_come_first_and_a_refusal_has_none(capsys):
    Path("calm.json").write_text('{"A": [[0.5]], "B": [[1]]}')
    Path("idle.json").write_text('{"K": [[0]], "rho": 0.8}')
    line = "verify idle.json --model calm.json --noise 0.1"
    warnings = qddc(line)["warnings"]
    execute(line.split())
    first, second = capsys.readouterr().out.split("\n\n")[:2]
    assert first.startswith("Certified, but with")
    assert warnings[0] in " ".join(second.split())
    assert qddc("verify idle.json --model model.json")["warnings"] == []
