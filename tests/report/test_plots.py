from dataclasses import replace

import matplotlib
import numpy as np
import pytest
from matplotlib.image import imread

from qddc_hil.report.plots import run_plots
from qddc_hil.report.plots.timeline import Timeline


def drawn(axes, name):
    (found,) = (each for each in axes.collections if each.get_label() == name)
    return [path.vertices for path in found.get_paths()]


def test_the_overview_is_a_picture_and_leaves_matplotlib_as_it_was(record, tmp_path):
    run_plots.plot_run(record, tmp_path / "run.png")
    assert imread(tmp_path / "run.png")[..., :3].std() > 0.05
    assert matplotlib.rcParams["text.parse_math"]


def test_exactly_the_uncertified_steps_are_shaded(record):
    with run_plots.plot_style():
        axes = run_plots.channels_figure(Timeline(record)).axes[0]
    boxes = drawn(axes, "no valid certificate") + drawn(axes, "collecting: no certificate yet")
    middles = record.t + record.info.dt / 2
    shaded = sum((box[:, 0].min() < middles) & (middles < box[:, 0].max()) for box in boxes)
    assert np.array_equal(shaded, ~record.steps["certified"])
    violations = [line[0, 0] for line in drawn(axes, "violation")]
    assert violations == record.t[record.steps["violation"]].tolist() != []


def test_thinning_a_million_steps_hides_no_spike_and_no_lapse(record):
    steps = np.repeat(record.steps[-1:], 1_000_000)
    steps["tick"] = np.arange(len(steps))
    steps["hi"][654_321], steps["certified"][123_457] = 3.5, False
    with run_plots.plot_style():
        axes = run_plots.channels_figure(Timeline(replace(record, steps=steps))).axes[0]
    (band,), (lapse,) = drawn(axes, "as read"), drawn(axes, "no valid certificate")
    assert len(band) < 10_000
    assert band[:, 1].max() == 3.5
    assert band[band[:, 1].argmax(), 0] == pytest.approx(65_432.1, abs=70)
    assert lapse[:, 0].min() <= 12_345.7 < lapse[:, 0].max()
