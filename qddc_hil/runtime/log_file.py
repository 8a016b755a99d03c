"""A collection's log, written sample by sample."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from qddc_hil.arrays import Array
from qddc_hil.data.formats import stored
from qddc_hil.drivers.rig import RigInfo, Sample
from qddc_hil.files import GrowingFile
from qddc_hil.runtime.collect import LogBuilder


def is_free(path: Path) -> bool:
    """Say whether a log may be written at ``path``: nothing is there, or only an empty file."""
    if path.is_symlink():
        return False
    return not path.exists() or (path.is_file() and path.stat().st_size == 0)


class LogFile:
    """A log on disk that ``read_data`` can read after every sample.

    The file exists only from the first sample on, so a collection that never began leaves nothing.
    An archive cannot grow, so a path in .npz holds CSV until ``close``. ``read_data`` goes by a
    file's content, and reads either.
    """

    def __init__(self, path: Path, info: RigInfo, *, noise: stored.Noise, offset: bool) -> None:
        self.path = path
        self._info, self._noise, self._offset = info, noise, offset
        self._samples = LogBuilder(info)
        self._top = stored.log_top(self._samples.log(), noise=noise, offset=offset)
        self._file: GrowingFile | None = None
        # A trial, so that a place that cannot be written is refused before the rig moves.
        trial = self._create()
        try:
            trial.append(self._top)
        finally:
            trial.close()
            path.unlink()

    def __len__(self) -> int:
        return len(self._samples)

    def add(self, sample: Sample, acted: Array) -> None:
        """Write a sample, with the input that acts from it. Raises ``InputError`` if that fails."""
        time, measured = sample.tick * self._info.dt, self._info.measured_in(sample)
        line = stored.csv_line(np.concatenate([[time], sample.lo, sample.hi, acted, measured]))
        if self._file is None:
            self._file = self._create()
            line = self._top + line
        self._file.append(line)
        self._samples.add(sample, acted)

    def close(self) -> None:
        """Finish the file. If this raises ``InputError``, the samples are still there as CSV."""
        if self._file is None:
            return
        self._file.close()
        if not len(self):
            self.path.unlink()
        elif stored.is_archive(self.path):
            stored.save_log(self._samples.log(), self.path, noise=self._noise, offset=self._offset)

    def _create(self) -> GrowingFile:
        if is_free(self.path):
            self.path.unlink(missing_ok=True)
        return GrowingFile(self.path)
