"""Few places know that there are kinds of controller, and ``Controller`` hides nothing."""

import ast
from dataclasses import replace

import pytest

import qddc_hil as qddc
from qddc_hil.controllers.certificates.certificate import Certificate
from qddc_hil.controllers.laws.law import Law, Running
from qddc_hil.controllers.shown.shown import Shown
from qddc_hil.runtime import kinds  # noqa: F401  (it loads every kind)
from qddc_hil.runtime.learning.watch import Watch
from qddc_hil.runtime.monitor.base import Monitor
from qddc_hil.runtime.recipes import Recipe
from tests.support import ROOT


def descendants(base):
    return {name for each in base.__subclasses__() for name in (each.__name__, *descendants(each))}


KINDS = set().union(*map(descendants, (Certificate, Law, Running, Shown, Monitor, Recipe, Watch)))


def named(node):
    return {getattr(each, "id", None) or getattr(each, "attr", None) for each in ast.walk(node)}


def asks(node):
    """Whether this reads ``tracks``, tests for a kind's class, or tests for a ``structure``."""
    match node:
        case ast.Attribute(attr="tracks" | "TRACKS"):
            return True
        case ast.Call(func=ast.Name(id="isinstance" | "issubclass"), args=[_, wanted]):
            return bool(named(wanted) & {*KINDS, "kind_of"})
        case ast.MatchClass(cls=wanted):
            return bool(named(wanted) & KINDS)
        case ast.Compare(left=left, comparators=[ast.Constant(value=None)]):
            tested = [left]
        case ast.If(test=test) | ast.IfExp(test=test) | ast.Assert(test=test):
            tested = [test]
        case ast.UnaryOp(op=ast.Not(), operand=test) | ast.Call(ast.Name(id="bool"), [test]):
            tested = [test]
        case ast.BoolOp(values=values):
            tested = values
        case _:
            return False
    return any(getattr(each, "attr", getattr(each, "id", "")) == "structure" for each in tested)


def lines_that_ask(source):
    return {node.lineno for node in ast.walk(ast.parse(source)) if asks(node)}


@pytest.mark.parametrize(
    "line",
    [
        "x = 2 if c.tracks else 1",
        "isinstance(monitor, int | BoardTrackingMonitor)",
        "assert given.structure is not None",
        "x = c.assumptions.structure and 1",
        "if not structure: pass",
    ],
)
def test_each_way_of_asking_is_seen(line):
    assert lines_that_ask(line) == {1}


def test_at_most_ten_places_ask_for_the_kind_of_a_controller():
    places = [
        f"{path.relative_to(ROOT)}:{line}"
        for path in (ROOT / "qddc_hil").rglob("*.py")
        for line in lines_that_ask(path.read_text("utf-8"))
    ]
    assert len(places) <= 10, places


EVERY = "KIND arithmetic closes decayed describe distances from_json level method mode rate "
EVERY += "rate_lower sources"
ON_STATES = "T v final_level largest norm rows with_errors"
RELEASED = {
    "run_v1/controllers/0.json": f"{ON_STATES} authority gamma",
    "controller_response_v2.json": f"{ON_STATES} center overshoot peak settled",
    "run_tracking/controllers/0.json": "blur bound_from bound_of_move center resting_input terms "
    "weights",
}


@pytest.mark.parametrize("file", RELEASED)
def test_a_controller_declares_each_released_member_of_its_certificate(file):
    controller = qddc.load_controller(ROOT / "tests" / "stored" / file)
    assert not hasattr(qddc.Controller, "__getattr__")
    for name in f"{EVERY} {RELEASED[file]}".split():
        assert name in vars(qddc.Controller)
        assert repr(getattr(controller, name)) == repr(getattr(controller.certificate, name))
    has_gamma = "gamma" in RELEASED[file]
    assert hasattr(controller, "gamma") == ("gamma" in dir(controller)) == has_gamma


@pytest.mark.parametrize(("mode", "label"), [("ss", "response"), ("response", "ss")])
def test_the_certificate_chooses_its_proof_and_a_false_mode_is_refused(mode, label):
    plant = [[1.1]], [[1.0]]
    setup = qddc.Setup(actuators=[qddc.Actuator(-2, 2)], operating_range=1.0)
    controller = qddc.synthesize(plant, rho=0.8, mode=mode, setup=setup)
    with pytest.raises(qddc.Refusal, match=f"mode is claimed as {label}"):
        qddc.verify(replace(controller, mode=label), plant)
