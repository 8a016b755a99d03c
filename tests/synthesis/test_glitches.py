"""A bad reading is named wherever it is, and a healthy log has none."""

import re

import numpy as np
import pytest

from qddc_hil.data.logs.log import Log
from qddc_hil.data.logs.transitions import Transitions
from qddc_hil.data.reading.readers import read_data
from qddc_hil.synthesis.plants.from_data import plant_set
from qddc_hil.synthesis.plants.glitches import find_glitches
from tests.synthesis.test_consistency import holds, refusal

A = np.array([[0.9, 0.1], [-0.2, 0.8]])
B = np.array([[0.5], [1.0]])
NAMED = re.compile(r"(\w+) reads (\S+) at (?:\S+, )?(?:row|line) (\d+), where about (\S+) was")


def trajectory(seed=0, rows=200, hold=1, noise=0.01, kick=0.0):
    rng = np.random.default_rng(seed)
    u = np.repeat(rng.uniform(-1, 1, (rows // hold, 1)), hold, axis=0)
    pushes = u @ B.T + noise * rng.normal(size=(rows, 2))
    pushes[rows // 4, 0] += kick
    x = np.zeros((rows, 2))
    for k in range(rows - 1):
        x[k + 1] = A @ x[k] + pushes[k]
    return x.round(3), u


def samples(x, u, stride=1, resolution=0.001, **options):
    return Log.from_readings(x, u, resolution=resolution, **options).transitions(stride)


@pytest.mark.parametrize("noise", ["auto", 0.15])
@pytest.mark.parametrize("size", [2.0, -1e6])
@pytest.mark.parametrize(
    ("stride", "cells"),
    [
        (1, [(0, 0)]),
        (1, [(1, 1)]),
        (1, [(60, 1)]),
        (1, [(199, 0)]),
        (1, [(60, 0), (61, 0)]),
        (1, [(60, 0), (60, 1)]),
        (1, [(0, 1), (90, 1), (170, 0)]),
        (4, [(42, 0)]),  # it only starts a window
        (4, [(44, 1)]),
        (4, [(49, 0)]),  # it only ends one
    ],
)
def test_bad_readings_are_named_with_their_values(stride, cells, size, noise):
    true, u = trajectory(hold=1 if stride == 1 else 10)
    x = true.copy()
    for cell in cells:
        x[cell] += size
    message = refusal("contradictory", samples(x, u, stride), noise=noise)
    named = NAMED.findall(message)
    assert [(int(row) - 1, int(name[1]) - 1) for name, _, row, _ in named] == cells
    for cell, (_, value, _, expected) in zip(cells, named, strict=True):
        assert float(value) == pytest.approx(x[cell])
        assert float(expected) == pytest.approx(true[cell], abs=0.2 + 0.01 * abs(size))
    assert "empty" in message


def test_the_line_of_the_file_is_named_and_emptying_its_cell_helps(tmp_path):
    x, u = trajectory()
    lines = ["a,b,u", *(",".join(map(str, row)) for row in np.hstack([x, u]))]
    lines = [f"{k - 1 if k else 'time'},{line}" for k, line in enumerate(lines)]
    lines.insert(51, "# a remark between the two ends of a step")
    time, _, rest = lines[52].split(",", 2)

    def read(cell):
        lines[52] = f"{time},{cell},{rest}"
        (tmp_path / "log.csv").write_text("\n".join(lines))
        return read_data(tmp_path / "log.csv", states="a,b", inputs="u", resolution=0.001)

    assert re.search(
        r"a reads 85 at \S*log.csv, line 53,", refusal("contradictory", read(85), noise="auto")
    )
    assert holds(plant_set(read(""), noise="auto"), np.hstack([A, B]))


def test_a_table_names_the_sample():
    x, u = trajectory()
    x[30, 1] = 9.0
    data = Transitions(x[:-1], u[:-1], x[1:], x[1:])
    assert "x2 reads 9 at the end of sample 30," in refusal("contradictory", data, noise="auto")


def test_a_reading_that_jumps_to_the_end_of_its_range_is_named():
    x, u = trajectory()
    x[30, 1] = 50.0
    message = refusal("contradictory", samples(x, u, saturation=(-50, 50)), noise="auto")
    assert [found[2] for found in NAMED.findall(message)] == ["31"]


def test_a_real_disturbance_is_covered_and_not_called_a_glitch():
    plants = plant_set(samples(*trajectory(kick=0.5)), noise="auto")
    assert holds(plants, np.hstack([A, B]))
    assert plants.assumptions.noise[0] > 0.5
    assert "from row 51" in plants.assumptions.notes[-1]


@pytest.mark.parametrize(
    ("noise", "resolution", "stride"), [(0.01, 0.001, 1), (0, 0.2, 1), (0.01, 0.001, 5)]
)
def test_healthy_logs_have_no_glitches(noise, resolution, stride):
    for seed in range(60):
        x, u = trajectory(seed, 30 * stride, 2 * stride, noise)
        data = samples(np.round(x / resolution) * resolution, u, stride, resolution)
        assert find_glitches(data, offset=True)[0] == []


def test_a_long_healthy_log_has_no_glitches():
    assert not find_glitches(samples(*trajectory(rows=100_000)), offset=False)[1].any()


def test_a_wrong_input_in_the_first_row_is_named_as_a_possible_cause():
    rng = np.random.default_rng(0)
    u, y = rng.uniform(0, 100, 200), np.full(200, 70.0)
    for k in range(199):
        y[k + 1] = 0.9 * y[k] + 0.1 * u[k] + 2 + 0.05 * rng.normal()

    def message(y, u):
        data = samples(y.round(1), u, resolution=0.1)
        return refusal("contradictory", data, noise="auto", offset=True)

    wrong_input = message(y, np.r_[255, u[1:]])
    assert "the input u1 was not 255, as logged, in the step from row 1" in wrong_input
    y[60] += 20  # this spoils two samples, which no one input does
    assert "the input" not in message(y, u)
