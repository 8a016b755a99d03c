import json

import pytest

import qddc_hil as qddc
from qddc_hil.controllers.file import controller_to_json

PLANT = ([[1.1, 0.1], [0.0, 0.6]], [[1.0], [0.2]])


@pytest.fixture(scope="module")
def controller():
    setup = qddc.Setup(
        sensors=[qddc.UniformSensor(4, -4, 12, 1e-4), qddc.RoundedSensor(0.001, high=9.0)],
        actuators=[qddc.Actuator(low=-3.0, levels=30, safe=0.5)],
        operating_range=0.5,
        state_limits=[(-3, float("inf")), (-5, 5)],
        delay=True,
    )
    return qddc.synthesize(PLANT, 0.8, setup=setup, noise=1e-3)


@pytest.fixture
def path(controller, tmp_path):
    qddc.save_controller(controller, tmp_path / "c.json")
    return tmp_path / "c.json"


def test_a_controller_comes_back_whole(controller, path):
    loaded = qddc.load_controller(path)
    assert json.loads(path.read_text(), parse_constant=pytest.fail) == controller_to_json(loaded)
    assert loaded.setup.sensors == controller.setup.sensors
    assert loaded.setup.actuators == controller.setup.actuators
    assert loaded([0.1, -0.2, 0.3]) == controller([0.1, -0.2, 0.3]) != 0


def test_reformatting_is_no_edit(controller, path):
    fields = json.loads(path.read_text().replace("[0.5, 0.5]", "[5e-1, 0.50]").replace(".0]", "]"))
    path.write_text(json.dumps(fields, sort_keys=True, indent=4), "utf-16")
    assert qddc.load_controller(path).rate == controller.rate


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"rate": 0.1}, "edited"),
        ({"K": [[1.0, 2.0, 3.0]]}, "edited"),
        ({"checksum": None}, "edited"),
        ({"version": 2}, "version 2"),
        ({"format": "other"}, "not a controller"),
        ({"K": [[1.0]]}, "K must have shape"),
        ({"setup": {}}, "lacks the key 'sensors'"),
        ({"assumptions": 7}, "wrong kind"),
    ],
)
def test_a_changed_file_does_not_load(path, change, cause):
    path.write_text(json.dumps(json.loads(path.read_text()) | change))
    with pytest.raises(qddc.InputError, match=cause):
        qddc.load_controller(path)


def test_printed_distances_are_rounded_the_safe_way(controller):
    for j, (_, _, *printed) in enumerate(controller.shown.state_table()[1:]):
        start, stay, end = (float(text.removeprefix("±")) for text in printed)
        assert 0.999 * controller.region[j] < start <= controller.region[j]
        assert controller.excursion[j] <= stay < 1.001 * controller.excursion[j]
        assert controller.accuracy[j] <= end < 1.001 * controller.accuracy[j]
