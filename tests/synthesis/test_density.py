from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from qddc_hil.errors import InputError, Refusal
from qddc_hil.sim.examples import EXAMPLE1_EDGES, example1, paper_data
from qddc_hil.synthesis.api import synthesize
from qddc_hil.synthesis.density import min_rho, sweep
from qddc_hil.synthesis.executors import executor_for

DATA = paper_data(*example1(), 100, EXAMPLE1_EDGES)


def scalar(a):
    """For x⁺ = ax + u the best rate is aδ, so the limit is ρ = (a − 1)/(a + 1)."""
    return [[a]], [[1.0]]


@pytest.mark.parametrize("method", ["exact", "sign"])
@pytest.mark.parametrize("a", [1.1, 3.0])
def test_min_rho_lies_just_above_the_known_limit(a, method):
    found = min_rho(scalar(a), mode="ss", method=method)
    assert 0 < found.rho - (a - 1) / (a + 1) <= 3e-4
    assert found.complete and found.certified


def test_a_stable_plant_takes_the_smallest_density():
    assert min_rho(scalar(0.5)).rho == 1e-4


def test_a_rate_within_the_gap_of_1_still_has_a_least_density():
    plant = np.diag([2.0, 0.99995]), [[1.0], [0.0]]
    assert min_rho(plant, mode="ss").rho == pytest.approx(1 / 3, abs=1e-3)


def test_auto_changes_coordinates_and_synthesis_certifies_there():
    plant = [[1.08, 0.41], [0.41, 1.08]], [[0.08], [0.41]]
    found = min_rho(plant)
    # No quantizer coarser than (1.49 − 1)/(1.49 + 1) holds the unstable pole quadratically.
    assert found.mode == "transformed" and 0.49 / 2.49 < found.rho < 0.25
    assert synthesize(plant, found.rho).rate < 1


def test_a_refusal_states_the_best_rate_without_a_quantizer():
    with pytest.raises(Refusal, match=r"even at rho = 1.*1\.140") as refusal:
        min_rho(paper_data(*example1(), 60, EXAMPLE1_EDGES), mode="ss")
    assert refusal.value.kind == "no-gain"


def test_an_interrupt_returns_the_least_density_proven_so_far():
    def interrupt(lower, upper):
        if upper < 0.8:
            raise KeyboardInterrupt

    found = min_rho(DATA, mode="ss", progress=interrupt)
    assert (found.rho, found.complete, found.certified) == (0.75, False, True)


def test_a_sweep_keeps_the_order_asked_for_and_the_executor_open():
    rhos, seen = np.array([0.9, 0.1, 0.5, 0.3, 0.5, 1.0, 0.7, 0.2]), []
    with ThreadPoolExecutor(1) as pool:
        points = sweep(scalar(2.0), rhos, mode="ss", executor=pool, on_point=seen.append)
        assert pool.submit(int).result() == 0
    assert [point.rho for point in points] == rhos.tolist()
    assert [point.rate for point in points] == pytest.approx(2 * (1 - rhos) / (1 + rhos), abs=1e-4)
    assert [point.certified for point in points] == (rhos > 1 / 3).tolist()
    assert set(seen) == set(points)


def test_local_processes_and_dask_give_the_same_sweep():
    distributed = pytest.importorskip("distributed")
    cluster = distributed.LocalCluster(
        n_workers=1,
        threads_per_worker=1,
        processes=False,
        protocol="tcp://",
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
    )
    with cluster, executor_for(cluster.scheduler_address) as pool:
        remote = sweep(DATA, [0.8, 1.0], mode="ss", executor=pool)
    assert remote == sweep(DATA, [0.8, 1.0], mode="ss")
    assert [point.rate for point in remote] == pytest.approx([0.921524, 0.845365], abs=2e-4)


@pytest.mark.parametrize("rhos", [[], [0.5, 0.0], [1.5], [np.nan], [[0.5]]])
def test_bad_densities_are_named(rhos):
    with pytest.raises(InputError, match="rho"):
        sweep(DATA, rhos)
