"""A new format is one function and one entry in the list."""

import struct
from pathlib import Path

import numpy as np
import pytest

import qddc_hil as qddc
from qddc_hil.data import formats
from qddc_hil.data.tables.table import ArrayTable

ROWS = [(0.0, 1.5, 1.0), (0.5, 2.25, 0.0), (1.0, 1.75, 2.0), (1.5, 3.0, 2.0)]
MAGIC = b"TOY\0"


def read_toy(file):
    """A mark, then three doubles for each sample."""
    if not file.content.startswith(MAGIC):
        return None
    body = file.content.removeprefix(MAGIC)
    if len(body) % 24:
        raise qddc.InputError("its last sample is cut short")
    time, level, pump = np.frombuffer(body, "<f8").reshape(-1, 3).T
    return ArrayTable({"time": time, "level": level, "pump": pump}, file.wanted)


@pytest.fixture
def toy(tmp_path):
    path = tmp_path / "log.toy"
    path.write_bytes(MAGIC + b"".join(struct.pack("<3d", *row) for row in ROWS))
    formats.FORMATS.insert(0, read_toy)
    yield path
    formats.FORMATS.remove(read_toy)


def test_a_toy_format_gives_the_samples_of_a_plain_table(toy, tmp_path):
    plain = tmp_path / "log.csv"
    np.savetxt(plain, ROWS, delimiter=",", header="time,level,pump", comments="")
    options = {"states": "level", "inputs": "pump", "resolution": 0.25, "span": (0.5, None)}
    data = qddc.read_data(toy, **options)
    assert (data.x[:, 0].tolist(), data.dt) == ([2.25, 1.75], 0.5)
    assert data.digest == qddc.read_data(plain, **options).digest


def test_its_errors_name_the_file(toy):
    with pytest.raises(qddc.InputError, match=r"log\.toy: there is no column 'flow'"):
        qddc.read_data(toy, states="flow", inputs="pump")
    toy.write_bytes(toy.read_bytes()[:-1])
    with pytest.raises(qddc.InputError, match=r"log\.toy: its last sample is cut short"):
        qddc.read_data(toy, states="level", inputs="pump")


def test_each_file_in_the_folder_is_one_listed_format():
    files = {path.stem for path in Path(formats.__file__).parent.glob("[a-z]*.py")}
    assert sorted(read.__module__.rpartition(".")[2] for read in formats.FORMATS) == sorted(files)
