import numpy as np
import pytest

from benchmarks.dense_plants import dense_plant
from qddc_hil.errors import InputError
from qddc_hil.sim.examples import EXAMPLE1_EDGES, example1, minij, paper_data


@pytest.mark.parametrize(
    ("plant", "printed"),
    [
        (example1(), [-1.0185, -0.2613, 0.1236]),
        (minij(5, 3), [0.4812, 0.5046, 0.5502, 0.6507, 1.0633]),
    ],
)
def test_eigenvalues_are_those_printed_in_the_paper(plant, printed):
    assert np.sort(np.linalg.eigvals(plant[0]).real) == pytest.approx(printed, abs=1e-4)


def test_data_hold_the_true_next_state_in_one_bin():
    A, B = example1()
    data = paper_data(A, B, 100, EXAMPLE1_EDGES)
    following = data.x @ A.T + data.u @ B.T
    assert ((data.lo <= following) & (following < data.hi)).all()
    assert set((data.hi - data.lo).ravel()) == {1.0, np.inf}


@pytest.mark.parametrize("size", [(1, 1), (2, 2), (5, 3), (20, 10)])
def test_dense_plants_are_dense_unstable_and_repeatable(size):
    A, B = dense_plant(*size, seed=1)
    assert B.shape == size and A.all() and B.all()
    assert np.abs(np.linalg.eigvals(A)).max() > 1
    assert np.array_equal(A, dense_plant(*size, seed=1)[0])
    assert not np.array_equal(B, dense_plant(*size, seed=2)[1])


def test_bad_sizes_are_named():
    with pytest.raises(InputError, match="at least one state"):
        minij(0, 1)
    with pytest.raises(InputError, match="samples"):
        paper_data(*example1(), 0)
    with pytest.raises(InputError, match="A must have shape 3 × 3"):
        paper_data(np.eye(2), example1()[1], 10)
