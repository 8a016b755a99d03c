"""Build Uno sketches as the Arduino IDE does, and the emulator's shim, into a user's cache."""

from __future__ import annotations

import hashlib
import os
import shutil
import subprocess
import tempfile
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from importlib.resources import files
from pathlib import Path
from typing import NamedTuple

from qddc_hil.errors import DeviceError

_ARDUINO = Path("/usr/share/arduino/hardware/arduino/avr")
_CORE = _ARDUINO / "cores" / "arduino"
_SIMAVR = Path("/usr/include/simavr/sim_avr.h")
_INSTALL = "sudo apt-get install gcc libc6-dev gcc-avr avr-libc arduino-core-avr libsimavr-dev"
_CHIP = ["-Os", "-flto", "-ffunction-sections", "-fdata-sections"]
_BOARD = ["-DF_CPU=16000000L", "-DARDUINO=10819", "-DARDUINO_ARCH_AVR", "-I", str(_CORE)]
_CPP = ["-xc++", "-std=gnu++11", "-fno-exceptions", "-fno-threadsafe-statics"]
_CPP += ["-DDECIMAL_DIG=__DECIMAL_DIG__"]
_STRICT = ["-Wall", "-Wextra", "-Werror"]
# The parts of the Arduino core that our sketches use.
_CORE_FILES = ("main.cpp", "hooks.c", "wiring.c", "wiring_analog.c", "wiring_digital.c")
_PORTABLE_FILES = (
    "HardwareSerial.cpp",
    "HardwareSerial0.cpp",
    "Print.cpp",
    "abi.cpp",
    "WInterrupts.c",
)


class Chip(NamedTuple):
    """A board's processor, its macro and its variant in the Arduino core, and where RAM begins."""

    mcu: str
    macro: str
    variant: str
    ram: int


CHIPS = {
    "uno": Chip("atmega328p", "ARDUINO_AVR_UNO", "standard", 0x100),
    "mega": Chip("atmega2560", "ARDUINO_AVR_MEGA2560", "mega", 0x200),
}


@dataclass(frozen=True)
class Image:
    """A built sketch: its flash, the bytes of RAM that its variables take, and its symbols."""

    flash: bytes
    variables: int
    symbols: Mapping[str, int]


def missing_packages() -> list[str]:
    """Return the Debian packages that the emulated Uno needs and that are not installed."""
    present = {
        "gcc": shutil.which("gcc"),
        "gcc-avr": shutil.which("avr-gcc"),
        "avr-libc": Path("/usr/lib/avr/include/avr/io.h").exists(),
        "arduino-core-avr": _CORE.exists(),
        "libsimavr-dev": _SIMAVR.exists(),
    }
    return [package for package, found in present.items() if not found]


def build_sketch(sketch: Mapping[str, str], chip: str = "uno") -> Image:
    """Compile a sketch from its files."""
    mcu, macro, variant, ram = CHIPS[chip]
    target = [f"-mmcu={mcu}", *_CHIP, f"-D{macro}", "-I", str(_ARDUINO / "variants" / variant)]
    portable = '#define QDDC_NAME "portable' in sketch.get("qddc_config.h", "")
    uses_serial = portable or "qddc_lines.h" in sketch  # which a complete sketch has
    core = _CORE_FILES + _PORTABLE_FILES if uses_serial else _CORE_FILES

    def make(folder: Path) -> None:
        sources = [name for name in sketch if not name.endswith(".h")]
        sources += [str(_CORE / name) for name in core]
        for index, name in enumerate(sources):
            language = ["-std=gnu11"] if name.endswith(".c") else _CPP
            flags = language + _STRICT if name in sketch else language
            _call(folder, "avr-gcc", *target, *_BOARD, *flags, "-c", name, "-o", f"{index}.o")
        objects = [f"{index}.o" for index in range(len(sources))]
        _call(folder, "avr-gcc", *target, "-Wl,--gc-sections", *objects, "-lm", "-o", "elf")
        _call(folder, "avr-objcopy", "-O", "binary", "-R", ".eeprom", "elf", "flash")
        (folder / "symbols").write_text(_call(folder, "avr-nm", "--defined-only", "elf"))

    folder = _cached(sketch, make, chip)
    rows = map(str.split, (folder / "symbols").read_text().splitlines())
    # Link-time optimization adds suffixes such as ".constprop.3".
    symbols = {name.split(".")[0]: int(address, 16) for address, _, name in rows}
    return Image((folder / "flash").read_bytes(), symbols["_end"] - 0x800000 - ram, symbols)


def build_shim() -> Path:
    """Compile the library through which Python steps the emulator."""

    def make(folder: Path) -> None:
        _call(folder, "gcc", "-O2", "-shared", "-fPIC", "shim.c", "-lsimavr", "-o", "shim.so")

    text = files("qddc_hil.sim").joinpath("uno_shim.c").read_text("utf-8")
    return _cached({"shim.c": text}, make) / "shim.so"


def _cached(sources: Mapping[str, str], make: Callable[[Path], None], chip: str = "") -> Path:
    """Return the folder in which ``make`` has built ``sources``, building it if need be."""
    if missing := missing_packages():
        raise DeviceError(f"the emulated Uno needs {', '.join(missing)}. Run: {_INSTALL}")
    compilers = [Path(str(shutil.which(tool))) for tool in ("gcc", "avr-gcc")]
    installed = [path.stat().st_mtime for path in (_CORE, *compilers, _SIMAVR)]
    recipe = sorted(sources.items()), chip, _CHIP, _BOARD, _CPP, installed
    cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "qddc-hil"
    folder = cache / hashlib.sha256(repr(recipe).encode()).hexdigest()[:24]
    try:
        if not folder.exists():
            cache.mkdir(parents=True, exist_ok=True)
            with tempfile.TemporaryDirectory(dir=cache) as scratch:
                work = Path(scratch) / "build"
                work.mkdir()
                for name, text in sources.items():
                    (work / name).write_text(text, "utf-8")
                make(work)
                # A rename is atomic, so no other process sees half a build.
                work.rename(folder)
    except OSError as error:
        if not folder.exists():  # otherwise another process finished first
            raise DeviceError(f"cannot build in {cache}: {error}. Set XDG_CACHE_HOME") from None
    return folder


def _call(folder: Path, *command: str) -> str:
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True, check=False)
    if done.returncode:
        raise DeviceError(
            f"{command[0]} failed:\n{done.stderr[:2000]}\nIf a file is missing, run: {_INSTALL}"
        )
    return done.stdout
