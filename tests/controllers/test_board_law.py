from binascii import crc_hqx
from dataclasses import replace

import numpy as np
import pytest

from qddc_hil.controllers.board.compile import compiled
from qddc_hil.controllers.board.state_feedback import BoardLaw, integer_law
from qddc_hil.data.channels.actuator import Actuator
from qddc_hil.data.channels.sensors import RoundedSensor, UniformSensor
from qddc_hil.errors import InputError
from tests.controllers.made import made, middles, random_controller, telling_codes

ADC, PWM = UniformSensor(-1, 1, 10), Actuator(-5, 5, 8)


def host_codes(controller, z):
    applied = controller.quantize(z)
    return np.array([a.code(u) for a, u in zip(controller.setup.actuators, applied, strict=True)])


@pytest.mark.parametrize("seed", range(40))
def test_the_output_is_the_hosts_for_some_z_within_the_stated_error(seed):
    rng = np.random.default_rng(seed)
    controller = random_controller(rng, rng.integers(1, 7), rng.integers(1, 4))
    integers = integer_law(controller)
    law, error = integers.law, integers.errors.tolist()
    assert (error <= controller.arithmetic).all()
    for codes in telling_codes(rng, controller, 200):
        z = controller.K @ (middles(controller, codes) - controller.origin)
        # The host's law rises with z.
        assert (host_codes(controller, z - error) <= law.step(codes)).all()
        assert (host_codes(controller, z + error) >= law.step(codes)).all()


@pytest.mark.parametrize("rho", [0.5, 0.75, 0.9])
def test_a_level_at_half_a_code_is_rounded_as_the_host_rounds_it(rho):
    for code in range(100, 156):
        controller = made([[7.3]], rho, [ADC], [PWM], operating_input=PWM.value(code))
        integers = integer_law(controller)
        law, error = integers.law, integers.errors.tolist()
        for reading in range(0, 1024, 13):
            z = controller.K @ middles(controller, np.array([reading]))
            low, high = host_codes(controller, z - error), host_codes(controller, z + error)
            assert law.step([reading])[0] in (low[0], high[0])


def test_a_thousand_levels_fit_and_more_are_refused():
    fine = [UniformSensor(-1, 1, 16)], [Actuator(-1, 1, 16)]
    law = compiled(made([[2.0]], 0.989, *fine)).law
    assert law.inputs[0].levels > 1000
    with pytest.raises(InputError, match=r"levels a side.*lower rho"):
        compiled(made([[2.0]], 0.99, *fine))


def test_an_input_with_no_gain_stays_at_its_operating_code():
    law = compiled(made([[0.0], [1.0]], [0.8, 1.0], [ADC], [PWM], operating_input=1.0)).law
    assert {law.step([code])[0] for code in range(1024)} == {PWM.code(1.0)}


def test_what_a_board_cannot_cover_is_refused_by_name():
    good = made([[3.0]], 0.8, [ADC], [PWM])
    off_grid = replace(good.setup, operating_input=np.array([0.0]))
    for controller, cause in [
        (replace(good, arithmetic=np.array([1e-12])), "certificate allows"),
        (replace(good, setup=off_grid), "not one of its actuator's codes"),
        (made([[3.0, 0.1]], 0.8, [ADC], [PWM], delay=True), "delay"),
        (made([[3.0]], 0.8, [RoundedSensor(0.1)], [PWM]), "x0 a range"),
        (made([[3.0]], 0.8, [UniformSensor(0, 1, 24)], [PWM]), "at most 16 bits"),
        (made([[3.0]], 0.8, [ADC], [Actuator(-1, 1)]), "u0 limits"),
        (made([[1e30]], 0.8, [ADC], [PWM]), "overflows"),
    ]:
        with pytest.raises(InputError, match=cause):
            compiled(controller)


def test_the_payload_comes_back_and_damage_is_noticed():
    law = compiled(random_controller(np.random.default_rng(1), 4, 2)).law
    payload = law.payload()
    assert BoardLaw.from_payload(payload) == law
    assert law.fits(4, [65535, 65535])
    assert not any([law.fits(3, [65535] * 2), law.fits(4, [65535]), law.fits(4, [1, 1])])
    for at in range(len(payload)):
        for damaged in (payload[:at], payload[:at] + bytes([payload[at] ^ 4]) + payload[at + 1 :]):
            with pytest.raises(InputError):
                BoardLaw.from_payload(damaged)
    newer = b"\x02" + payload[1:-2]
    with pytest.raises(InputError, match="version 2"):
        BoardLaw.from_payload(newer + crc_hqx(newer, 0xFFFF).to_bytes(2, "little"))
