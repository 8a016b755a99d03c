"""A failed write names its file, and leaves no half of anything."""

import os
import re
import stat

import numpy as np
import pytest

from qddc_hil.controllers.export.firmware import export_firmware
from qddc_hil.data.channels.actuator import Actuator
from qddc_hil.data.channels.sensors import UniformSensor
from qddc_hil.data.formats.stored import save_log
from qddc_hil.data.logs.log import Log
from qddc_hil.errors import InputError
from qddc_hil.files import GrowingFile, write_file
from tests.full_disk import full_disk


@pytest.mark.parametrize("name", ["log.csv", "log.npz"])
def test_data_that_do_not_fit_leave_the_earlier_file(tmp_path, name):
    x, path = np.random.default_rng(0).normal(size=(200, 1)), tmp_path / name
    path.write_text("earlier")
    message = re.escape(f"cannot write {path}: File too large")
    with pytest.raises(InputError, match=message), full_disk(1000):
        save_log(Log(x, x, x), path)
    assert list(tmp_path.iterdir()) == [path] and path.read_text() == "earlier"


def test_an_export_is_written_whole_or_not_at_all(tmp_path):
    channels = [UniformSensor(0, 1, 10)], [Actuator(0, 1, 8)]
    files = export_firmware("uno", tmp_path / "a", *channels).files
    largest = max(files, key=lambda path: path.stat().st_size)
    assert largest != files[0]
    with pytest.raises(InputError, match=largest.name), full_disk(largest.stat().st_size - 1):
        export_firmware("uno", tmp_path / "b", *channels)
    assert not list((tmp_path / "b").iterdir())


def test_a_short_write_is_taken_back(tmp_path):
    file = GrowingFile(tmp_path / "lines")
    file.append(b"12.5\n")
    with pytest.raises(InputError, match="lines"), full_disk(7):
        file.append(b"13.5\n")
    file.append(b"1\n")
    file.close()
    assert file.path.read_bytes() == b"12.5\n1\n"


def test_links_permissions_and_pipes_survive_a_write(tmp_path):
    real, link, pipe = tmp_path / ("x" * 250), tmp_path / "link", tmp_path / "pipe"
    real.touch(0o600)
    link.symlink_to(real)
    write_file(link, b"new")
    assert link.is_symlink() and real.read_bytes() == b"new"
    assert stat.S_IMODE(real.stat().st_mode) == 0o600
    os.mkfifo(pipe)
    with open(os.open(pipe, os.O_RDONLY | os.O_NONBLOCK), "rb") as reader:
        write_file(pipe, b"through")
        assert reader.read() == b"through"
