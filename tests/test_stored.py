"""Files that a release wrote must open whole in every later one. Never regenerate these."""

import pytest

import qddc_hil as qddc
from benchmarks import true_loops
from qddc_hil.controllers.board.state_feedback import BoardLaw
from tests.support import ROOT
from tests.tuning.made import MAGNET, magnet_log

STORED = ROOT / "tests" / "stored"
DIGEST = "sha256:10b8a362a05e72f9521bd95c8ebbb1f0386e777d7f90a5c2372a33e85cefefaf"


@pytest.mark.parametrize(
    "name", ["log_v1.csv", "transitions_v1.csv", "run_v1/controllers/0.data.npz"]
)
def test_data(name):
    data = qddc.read_data(STORED / name)
    assert (data.digest, data.states, data.inputs) == (DIGEST, ("level",), ("pump",))
    assert data.dt == pytest.approx(0.1)
    assert data.sensors == (qddc.UniformSensor(0, 20, 12),)


def test_controllers_are_proven_again():
    for name, source in (
        ("run_v1/controllers/0.json", qddc.read_data(STORED / "log_v1.csv")),
        ("controller_from_model_v1.json", ([[1.1, 0.1], [0.0, 0.6]], [[1.0], [0.2]])),
    ):
        stored = qddc.load_controller(STORED / name)
        assert qddc.verify(stored, source).rate == stored.rate


def test_a_run_record_replays():
    record = qddc.load_record(STORED / "run_v1")
    assert (len(record.steps), record.steps["certified"].sum()) == (42, 12)
    assert record.summary["rates"] == [0.16459878183423235]
    assert len(qddc.replay(record).differences) == 0


def test_a_scenario_runs_with_its_stored_controller(tmp_path):
    controller = qddc.load_controller(STORED / "run_v1/controllers/0.json")
    result = qddc.run_scenario(STORED / "scenario_v1.toml", controller=controller, output=tmp_path)
    assert (result.certified, result.steps) == (True, 12)


def test_a_boards_law():
    payload = "01010109171800ff01000080ff00004000000040009b5e77028a3d0fb1cdcccccc3d0ad7a3ac8bdb68"
    law = BoardLaw.from_payload(bytes.fromhex(payload + "c41df32aa6ac34076e78"))
    assert [law.step([code]) for code in (1700, 2048, 2100)] == [[1022], [511], [442]]


@pytest.mark.parametrize("name", ["run_tracking", "run_family"])
def test_a_tuned_run_and_its_scenario(name, tmp_path):
    record = qddc.load_record(STORED / name)
    assert record.summary["certified"] and record.setpoints[-1, 0] == 5.5
    assert len(qddc.replay(record).differences) == 0
    stored = record.controllers[0]
    assert qddc.verify(stored, record.data()).accuracy == stored.accuracy
    assert qddc.run_scenario(
        STORED / "scenario_v2.toml", controller=stored, output=tmp_path
    ).certified


def test_a_response_controller_is_proven_again():
    stored = qddc.load_controller(STORED / "controller_response_v2.json")
    assert qddc.verify(stored, ([[1.1, 0.1], [0.0, 0.6]], [[1.0], [0.2]])).rate == stored.rate


def test_a_controller_of_version_2_that_took_a_magnet_for_a_static_gain_is_refused():
    stored = qddc.load_controller(STORED / "controller_magnet_v2.json")
    assert true_loops.peak_sensitivity(MAGNET, stored) == float("inf")
    with pytest.raises(qddc.Refusal, match="Do not run it"):
        qddc.verify(stored, magnet_log())
