import math
from fractions import Fraction

import numpy as np
import pytest

from qddc_hil.data.channels.actuator import Actuator
from qddc_hil.data.channels.quantizer import LogQuantizer
from qddc_hil.errors import InputError


@pytest.mark.parametrize("rho", [0.01, 0.4, 0.5, 0.8, 0.97])
@pytest.mark.parametrize("u0", [1.0, 3.7])
def test_an_edge_belongs_to_the_level_below_it(rho, u0):
    g = LogQuantizer(rho, u0)
    for index in range(-60, 60):
        edge = g.edge(index)
        exact = Fraction(u0) * Fraction(rho) ** (index - 1) * (1 + Fraction(rho)) / 2
        assert edge == pytest.approx(float(exact), rel=1e-13)
        assert g.one(edge) == g.level(index) == -g.one(-edge)
        assert g.one(math.nextafter(edge, math.inf)) == g.level(index - 1)


@pytest.mark.parametrize("rho", [0.05, 0.4, 0.9, 1.0])
def test_output_stays_in_the_sector(rho):
    rng = np.random.default_rng(0)
    z = rng.choice([-1, 1], 2000) * 10 ** rng.uniform(-200, 200, 2000)
    delta = (1 - rho) / (1 + rho)
    assert np.abs(LogQuantizer(rho)(z) / z - 1).max() <= delta + 1e-12


def test_zero_and_no_quantization():
    assert LogQuantizer(0.5).one(0.0) == 0
    assert LogQuantizer(1.0)([[0.0, -0.123]]).tolist() == [[0.0, -0.123]]
    assert LogQuantizer(1.0, 2.0, levels=1)([1.5, -7]).tolist() == [1.5, -2.0]


def test_finite_levels_saturate_and_have_a_dead_zone():
    g = LogQuantizer(0.5, 4.0, levels=3)
    assert (g.reach, g.dead_zone) == pytest.approx((6.0, 0.75))
    assert g([100, 3.1, 2.9, 0.76, 0.74, -100]).tolist() == [4, 4, 2, 1, 0, -4]


@pytest.mark.parametrize("rho", [0, -0.5, 1.01, math.nan])
def test_a_bad_density_is_named(rho):
    with pytest.raises(InputError, match="rho"):
        LogQuantizer(rho)


def test_a_heaters_levels_fit_between_its_limits():
    heater = Actuator(0, 100, bits=8, dead_zone=1.0)
    g = heater.quantizer(0.5, 20.0)
    assert [g.level(i) for i in range(g.levels)] == [20, 10, 5, 2.5, 1.25]
    assert heater.apply(-5) == 0 == heater.safe_output
    assert heater.apply(500) == 100
    assert heater.apply(50.1) == pytest.approx(128 * 100 / 255)


@pytest.mark.parametrize(
    ("fields", "cause"),
    [
        ({"low": 1, "high": 0}, "limit"),
        ({"low": 0, "bits": 8}, "both"),
        ({"levels": 4}, "limit"),
        ({"low": 0, "high": 1, "safe": 2}, "safe"),
    ],
)
def test_a_bad_actuator_is_named(fields, cause):
    with pytest.raises(InputError, match=cause):
        Actuator(**fields)
