"""What ``export_sketch`` refuses, and the command."""

from dataclasses import replace

import pytest

import qddc_hil as qddc
from tests.cli.workbench import qddc as command
from tests.firmware.alone import KILN, exported, scenario_of, tuned
from tests.support import ROOT


@pytest.mark.parametrize(
    ("old", "new", "reason"),
    [
        ("dt = 0.1", "dt = 0.11", "its period is 0.1 s"),
        ("dt = 0.1", "dt = 0.1000005", "whole microseconds"),
        ('"temperature"', '"level"', "its states are temperature"),
        ("[0, 1000]", "[0, 900]", "codes, and those of temperature mean something else"),
        ("least_on = 0.01", "least_on = 0.03", "it assumes .* for power"),
        ("[5, 700]", "[5, 450]", "go from 5 to 700, and the scenario's limits are 5 to 450"),
        ("[3, 400]", "[3, 600]", "sets temperature to 600, .* certified for setpoints from"),
        ("pin = 7", "pin = 13", "bootloader"),
        ("pin = 7", "pin = 30", "portable"),
        ("[13, 300]", ", ".join(f"[{13 + k}, 300]" for k in range(200)), "up to 200 rows"),
    ],
    ids=lambda text: text[:20],
)
def test_a_controller_that_is_not_certified_for_the_rig_is_refused(old, new, reason):
    with pytest.raises(qddc.InputError, match=reason):
        exported(scenario_of(KILN, (old, new)), tuned(KILN))


def test_the_latency_is_that_of_the_chosen_board():
    controller = replace(tuned(KILN), setup=replace(tuned(KILN).setup, latency=0.0003))
    assert "#define QDDC_LATEST_US 300UL" in exported(scenario_of(KILN), controller)["qddc_rig.h"]
    with pytest.raises(qddc.InputError, match=r"latency of 0\.000495 s, .* certified for 0\.0003"):
        exported(scenario_of(KILN), controller, "portable")


@pytest.mark.parametrize(
    ("name", "board", "reason"),
    [
        ("servo", "uno", r"\[\[state\]\]"),
        ("oven", "uno", "which pin"),
        ("kiln", "esp32", "portable"),
    ],
)
def test_a_scenario_or_a_board_that_has_no_such_sketch_is_refused(name, board, reason):
    with pytest.raises(qddc.InputError, match=reason):
        exported(ROOT / "scenarios" / f"{name}.toml", tuned(KILN), board)


def test_from_a_new_kiln_to_its_sketch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert command("new kiln")["exit"] == 0
    assert command("tune kiln.toml")["certified"]
    line = "export kiln.toml --controller kiln.controller.json --sketch -o kiln"
    assert "kiln/kiln.ino" in command(line)["files"]
    assert "portable" not in (tmp_path / "kiln" / "qddc_config.h").read_text("utf-8")
    assert command(f"{line} --firmware portable")["exit"] == 0
    assert "portable" in (tmp_path / "kiln" / "qddc_config.h").read_text("utf-8")
    for left_out in ("--sketch", "--controller kiln.controller.json", "kiln.toml"):
        refused = command(line.replace(left_out, ""))
        assert refused["exit"] == 2 and "SCENARIO --controller FILE --sketch" in str(refused)
    alone = command("export kiln.controller.json --sketch -o law")
    assert "SCENARIO --controller FILE --sketch" in alone["notes"][-1]
