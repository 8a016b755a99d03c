"""Known plants, from arrays, systems and files."""

import json

import control
import numpy as np
import pytest
from scipy.io import savemat

from qddc_hil.data.plants.model import as_model, read_model
from qddc_hil.errors import InputError

A, B = [[0.0, 1.0], [-2.0, -3.0]], [[0.0], [1.0]]


def test_a_continuous_system_needs_a_period_and_is_sampled():
    system = control.ss(A, B, np.eye(2), 0)
    with pytest.raises(InputError, match="needs a control period"):
        as_model(system)
    model, expected = as_model(system, 0.1), control.c2d(system, 0.1)
    assert np.allclose(np.c_[model.A, model.B], np.c_[expected.A, expected.B], atol=1e-14)
    assert model.dt == 0.1


def test_a_discrete_system_keeps_its_period():
    assert as_model(control.ss(A, B, np.eye(2), 0, 0.5)).dt == 0.5
    assert as_model(control.ss(A, B, np.eye(2), 0, True)).dt is None
    with pytest.raises(InputError, match=r"sampled at 0\.5"):
        as_model(control.ss(A, B, np.eye(2), 0, 0.5), 0.1)
    with pytest.raises(InputError, match="state-space"):
        as_model(control.tf([1], [1, 1], 0.1))


def test_json_npz_and_mat_give_the_same_model(tmp_path):
    (tmp_path / "m.json").write_text(json.dumps({"A": A, "B": [0, 1], "dt": 0.1}), "utf-16")
    np.savez(tmp_path / "m.npz", A=A, B=B, dt=0.1)
    savemat(tmp_path / "m.mat", {"A": A, "B": B, "dt": 0.1})
    for path in tmp_path.iterdir():
        model = read_model(path)
        assert (model.A.tolist(), model.B.tolist(), model.dt) == (A, B, 0.1)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "is empty"),
        ('{"A": [[1]]}', "needs the key 'B'"),
        ('{"A": [[1, 2]], "B": [[1]]}', "A must have shape 1 × 1"),
        ('{"A": [[1]], "B": [[1], [2]]}', "B must have shape"),
        ('{"A": [[NaN]], "B": [[1]]}', "NaN"),
        ('{"A": [[1]], "B": [[1]], "A": [[2]]}', "appears twice"),
        ('{"A": [[1]], "B": [[1]], "dt": 0}', "continuous"),
        ('{"A": [[1]], "B": [[1]], "dt": "fast"}', "dt must be"),
        ('{"A": [[1]],\n "B": [[1]],}', "line 2"),
        ("[1, 2]", "one JSON object"),
        pytest.param("[" * 100_000, "nested too deeply", id="deep"),
    ],
)
def test_a_bad_model_file_names_the_cause(tmp_path, text, cause):
    (tmp_path / "m.json").write_text(text)
    with pytest.raises(InputError, match=cause):
        read_model(tmp_path / "m.json")
