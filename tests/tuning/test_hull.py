"""The proof on a family's hull, against brute force and against the members of its own file."""

import copy
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from scipy import linalg, signal

import qddc_hil as qddc
from benchmarks.field_rigs import Valve
from benchmarks.sensor_rigs import SIX, logged
from qddc_hil.controllers import file
from qddc_hil.synthesis.kernel.hull.inverse import Inverse, Watched, centre_of
from qddc_hil.synthesis.kernel.response.small_gain import NoProof
from tests.tuning.made import OVEN

RIGS = {
    "valve": replace(OVEN, curve=Valve(0, 100, 1.2, 0), play=0.5, setpoint=55),
    "pendulum": SIX["inverted pendulum"],
    "flexible": SIX["flexible drive"],
}


def inverse_of(P, F):
    """For P·ξ = w + F·s, with one row of P and of F for each vertex."""
    rows = [np.stack([P, F], axis=-1)]
    return Inverse(rows, centre_of(rows, 1), Watched([0], np.zeros((1, 2)), [0, 1]))


@pytest.mark.parametrize("seed", range(10))
def test_no_mixture_passes_the_bounds_and_some_come_near(seed):
    rng, rate = np.random.default_rng(seed), 0.97
    centre = np.poly(rng.uniform(-0.6, 0.8, 4))
    P = centre + np.c_[np.zeros(5), rng.normal(0, 0.02 * abs(centre.sum()), (5, 4))]
    F = rng.normal(size=5) + rng.normal(0, 0.05, (5, 5))
    inverse, pulse = inverse_of(P, F), np.eye(1, 600)[0]
    sizes = []
    for mix in [*np.eye(5), *rng.dirichlet(np.full(5, 0.3), 100)]:
        answers = [signal.lfilter(top, mix @ P, pulse) for top in ([1], mix @ F)]
        sizes.append(np.abs(answers) / rate ** np.arange(600))
    for bound, true in (
        (inverse.sums(rate)[0], np.sum(sizes, axis=2).max(axis=0)),
        (inverse.peaks(rate)[0], np.max(sizes, axis=(0, 2))),
    ):
        assert (true <= bound).all() and (bound < 1.6 * true).all()


def test_stable_vertices_with_an_unstable_mixture_have_no_proof():
    P = np.array([np.poly([0.8] * 3), np.poly([-0.8] * 3)])
    assert np.abs(np.roots(P.mean(axis=0))).max() > 1
    with pytest.raises(NoProof):
        inverse_of(P, P).sums(1.0)


def test_a_rate_that_one_vertex_misses_has_no_proof():
    inverse = inverse_of(np.array([[1, -0.5], [1, -0.7]]), np.ones((2, 2)))
    assert np.isfinite(inverse.sums(0.8)).all()
    with pytest.raises(NoProof):
        inverse.sums(0.69)


@cache
def made(name, rho=0.8):
    rig = RIGS[name]
    log, bits = logged(rig, 0), None if rho == 1 else 10
    tuning = qddc.tune(log, limits=rig.limits, bits=bits, setpoint=rig.setpoint, rho=rho)
    return tuning.controller, log


class Member:
    """A plant of a controller's file, at rest at its setpoint. It shares no code with the proof."""

    def __init__(self, stored, factor, controller):
        gain, (lead,), (delay,) = factor * stored["gains"][0], stored["leads"], stored["delays"]
        top = np.trim_zeros([gain * lead, gain], "f")
        A, B, C, _ = signal.tf2ss(top, stored["denominator"])
        joined, self.C = np.block([[A, B], [0 * C, 0]]), C[0]
        self.parts = [linalg.expm(joined * time)[:-1] for time in (delay % 1, 1 - delay % 1)]
        self.late, self.controller = int(delay), controller

    def run(self, setpoints, misread=0.0, slack=0.0):
        """Return the true means and the inputs, by control step and from their rest."""
        c, stride = self.controller, self.controller.tracking_law.stride
        middle, resting = c.setup.setpoint[0], c.setup.operating_input[0]
        law, x, acting = c.start(middle, resting), 0 * self.C, [0.0] * (self.late + 1)
        y, u = [0.0] * (stride - 1), []
        steps = np.column_stack(np.broadcast_arrays(setpoints, misread, slack))
        for sample in range((len(steps) - 1) * stride + 1):
            setpoint, error, _ = steps[-(-sample // stride)]
            y.append(self.C @ x)
            u.append(law(middle + y[-1] + error, middle + setpoint)[0] - resting)
            acting.append(u[-1] + steps[sample // stride, 2])
            for part, held in zip(self.parts, acting[-self.late - 2 :], strict=False):
                x = part @ np.r_[x, held]
        return np.reshape(y, (-1, stride)).mean(axis=1), np.array(u[::stride])


def members_of(controller):
    family = file.controller_to_json(controller)["family"]
    chosen = family["members"][0][:: max(len(family["members"][0]) // 3, 1)]
    return [Member(it, factor, controller) for it in chosen for factor in set(family["gains"][0])]


def worst_signs(answer):
    return np.sign(answer)[::-1]


@pytest.mark.parametrize("name", RIGS)
@pytest.mark.parametrize(("rho", "reached"), [(0.8, 0.2), (1, 0.6)])
def test_the_worst_scatter_and_slack_keep_each_member_within_the_accuracy(name, rho, reached):
    c, _ = made(name, rho)
    scatter, slack, pulse = c.scatter[0], c.family.slack[0], np.eye(1, 250, 1)[0]
    worst = 0.0
    for member in members_of(c):
        answers = member.run(0, 5 * scatter * pulse)[0], member.run(0, 0, 5 * pulse)[0]
        misread, loose = (np.r_[0, worst_signs(each)[:-1]] for each in answers)
        worst = max(worst, np.abs(member.run(0, scatter * misread, slack * loose)[0]).max())
    assert reached * (c.sources["sensor"] + c.sources["slack"]) < worst <= c.accuracy[0]


@pytest.mark.parametrize("name", ["pendulum", "flexible"])
def test_the_worst_setpoints_in_the_range_clamp_nothing(name):
    c, _ = made(name)
    span, (actuator,) = c.region[0], c.setup.actuators
    room = actuator.headroom(c.setup.operating_input[0])
    for member in members_of(c):
        for answer in member.run(span * np.eye(1, 200, 1)[0]):
            y, u = member.run(span * worst_signs(answer))
            assert np.abs(y).max() <= c.excursion[0] and np.abs(u).max() < room
    assert np.abs(y).max() > 0.5 * c.excursion[0] or np.abs(u).max() > 0.3 * room


@pytest.mark.parametrize("name", RIGS)
def test_each_member_stays_in_the_envelope_after_a_load(name):
    c, _ = made(name)
    (actuator,), memory = c.setup.actuators, len(c.recall)
    load = 0.6 * actuator.headroom(c.setup.operating_input[0])
    for member in members_of(c):
        y, u = member.run(np.zeros(3 * memory + 200), 0, load)
        first = memory + 2  # from here on, the load has been constant for all that is remembered
        changes, moves = np.diff(y[: first + 1])[::-1], np.diff(u[:first], prepend=0)[::-1]
        orders = c.assumptions.structure.orders
        x = np.r_[y[first], changes[: orders[0]], moves[: orders[1] - 1], 0.2 * moves[0], 0]
        past = np.column_stack([changes[:memory], moves[:memory]])
        start = c.certificate.bound_from(x, np.zeros(1), past)
        bound = c.accuracy[0] * (1 + start * c.rate ** np.arange(len(y) - first))
        assert (np.abs(y[first:]) <= bound).all()
        assert np.abs(y).max() > c.accuracy[0]


def test_the_file_is_proven_again_and_runs_the_same(tmp_path):
    c, log = made("valve")
    qddc.save_controller(c, tmp_path / "c.json")
    loaded = qddc.load_controller(tmp_path / "c.json")
    assert file.controller_to_json(qddc.verify(loaded, log)) == file.controller_to_json(c)
    assert file.controller_to_json(c)["version"] == 4


def scaled(value, factor):
    return (factor * np.array(value)).tolist()


def fewer_members(family):
    return family | {"members": [family["members"][0][:1]], "gains": [[1, 1]], "slack": [0]}


@pytest.mark.parametrize(
    ("key", "edit"),
    [
        ("accuracy", lambda it: scaled(it, 0.99)),
        ("rate", lambda it: 1 - 3 * (1 - it)),
        ("weights", lambda it: scaled(it, 0.9)),
        ("recall", lambda it: scaled(it, 0.9)),
        ("blur", lambda it: 0.9 * it),
        ("scatter", lambda it: scaled(it, 0.1)),
        ("reach", lambda it: [[it[0][0], it[0][1] + 60]]),
        ("K", lambda it: scaled(it, 1.3)),
        ("family", fewer_members),
    ],
)
def test_a_false_claim_is_refused_whatever_its_checksum(key, edit):
    c, log = made("valve")
    fields = copy.deepcopy(file.controller_to_json(c))
    del fields["checksum"]
    fields[key] = edit(fields[key])
    with pytest.raises(qddc.Refusal):
        qddc.verify(fields | {"checksum": file._checksum(fields)}, log)


def test_a_controller_is_refused_on_the_log_of_another_plant():
    c, _ = made("valve")
    with pytest.raises(qddc.Refusal):
        qddc.verify(c, logged(replace(RIGS["valve"], dead_time=60), 0))
