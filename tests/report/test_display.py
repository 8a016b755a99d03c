"""What a user sees at a prompt and in a notebook."""

from dataclasses import replace

import pytest

import qddc_hil as qddc
from qddc_hil.report.plots.sweep_plot import plot_sweeps
from qddc_hil.synthesis.density import DensityPoint

KINDS = {
    "Record": lambda record: record,
    "Controller": lambda record: record.controllers[-1],
    "Log": lambda record: record.log(),
    "Transitions": lambda record: record.log().transitions(),
    "PlantSet": lambda record: qddc.plant_set(record.data(), noise=0.005),
}


@pytest.mark.parametrize("kind", KINDS)
def test_large_objects_print_briefly_and_escape_their_html(record, kind):
    thing = KINDS[kind](record)
    assert repr(thing).startswith(f"<{kind}: ")
    assert len(repr(thing)) < 400
    page = thing._repr_html_()
    assert "&lt;b&gt;" in page
    assert "<b>" not in page
    assert "<script>" not in page


def test_results_replays_and_scenarios_print_briefly(scenario_path, tmp_path):
    scenario = qddc.load_scenario(scenario_path)
    result = qddc.run_scenario(scenario, output=tmp_path / "run")
    for thing in (scenario, result, qddc.replay(result.path)):
        assert len(repr(thing)) < 600


def test_a_controller_shows_its_warnings_first(record):
    controller = replace(record.controllers[-1])
    vars(controller)["warnings"] = ("<i> is of no use",)
    page = controller._repr_html_()
    assert page.index("&lt;i&gt; is of no use") < page.index("Rate")
    assert repr(controller).startswith("<Controller: warnings 1; rate ")


def test_plots_return_a_figure_that_a_notebook_can_show(record, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    curves = {"data": [DensityPoint(0.5, 0.9, 0.8, "ss")]}
    for figure in (qddc.plot_run(record), plot_sweeps(curves)):
        assert figure._repr_png_().startswith(b"\x89PNG")
    assert not list(tmp_path.iterdir())
    assert plot_sweeps(curves, "sweep.svg").axes
    assert (tmp_path / "sweep.svg").exists()
