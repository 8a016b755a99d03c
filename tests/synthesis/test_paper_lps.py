from dataclasses import replace

import numpy as np
import pytest

from benchmarks.dense_plants import dense_plant
from benchmarks.paper_time import joint_sign_lp
from qddc_hil.data.logs.transitions import Transitions
from qddc_hil.data.plants.assumptions import Prior
from qddc_hil.errors import InputError, Refusal
from qddc_hil.sim.examples import EXAMPLE1_EDGES, example1, minij, paper_data
from qddc_hil.synthesis.api import fastest, synthesize
from qddc_hil.synthesis.kernel.sets.polytope import Polytope
from qddc_hil.synthesis.plants.from_data import plant_set
from qddc_hil.synthesis.rate import paper_lps

DATA = paper_data(*dense_plant(2, 1, 0), 60)


def rate(plants, method, mode="ess"):
    return fastest(plants, 0.7, mode=mode, method=method)[0].rate


def test_one_polytope_per_row_gives_the_answer_of_the_joint_one():
    data = paper_data(*example1(), 60, EXAMPLE1_EDGES)
    joint, seconds = joint_sign_lp(data, 0.7)
    assert rate(plant_set(data), "sign", "ss") == pytest.approx(joint, abs=2e-5)
    assert seconds > 0


@pytest.mark.parametrize(
    "plants",
    [
        lambda: plant_set(DATA, offset=True, noise=0.02),
        lambda: plant_set(DATA, priors=[Prior("x1", "x2", *[dense_plant(2, 1, 0)[0][0, 1]] * 2)]),
        lambda: plant_set(DATA, priors=[Prior("x2", "x2", high=dense_plant(2, 1, 0)[0][1, 1])]),
        lambda: replace(plant_set(DATA), delay=True),
    ],
    ids=["offset", "known entry", "bound", "delay"],
)
def test_the_programs_take_every_kind_of_plant_set(plants):
    exact, sign, aarc = (rate(plants(), method) for method in ("exact", "sign", "aarc"))
    assert sign == pytest.approx(exact, abs=2e-4)
    assert exact - 1e-4 <= aarc < exact + 0.2


@pytest.mark.parametrize("method", ["sign", "aarc"])
def test_units_do_not_matter(method):
    units = np.array([1e-4, 1e3])
    rescaled = Transitions(DATA.x * units, DATA.u * 1e5, DATA.lo * units, DATA.hi * units)
    assert rate(plant_set(rescaled), method) == pytest.approx(
        rate(plant_set(DATA), method), abs=2e-4
    )


@pytest.mark.parametrize("method", ["sign", "aarc"])
def test_a_solver_that_lies_yields_no_certificate(method, monkeypatch):
    lie = paper_lps._Answer(np.zeros((1, 2)), np.ones(2), 0.1, False)
    monkeypatch.setattr(paper_lps, "_solve", lambda *arguments: lie)
    with pytest.raises(Refusal) as refusal:
        synthesize(DATA, 0.7, mode="ss", method=method)
    assert refusal.value.best.rate > 1


def test_where_aarc_fails_it_does_not_claim_that_no_gain_exists():
    data = paper_data(*example1(), 80, EXAMPLE1_EDGES)
    with pytest.raises(Refusal, match="exact") as refusal:
        synthesize(data, 0.45, mode="ess", method="aarc")
    assert refusal.value.best.rate_lower <= synthesize(data, 0.45, mode="ess").rate < 1


@pytest.mark.parametrize(("method", "size"), [("sign", (8, 5)), ("aarc", (14, 7))])
def test_large_programs_are_refused_before_pruning(method, size, monkeypatch):
    monkeypatch.delattr(Polytope, "essential")
    with pytest.raises(InputError, match=r"limit is 5,000.*method exact"):
        synthesize(minij(*size), 0.8, method=method)


def test_no_time_is_a_refusal_that_says_so():
    with pytest.raises(Refusal, match="ran out of time") as refusal:
        synthesize(DATA, 0.7, method="sign", time_limit=1e-9)
    assert refusal.value.kind == "time-limit"
