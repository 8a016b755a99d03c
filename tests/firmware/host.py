"""The firmware's own C, built for this machine, and scripts for host.c."""

import subprocess
from pathlib import Path

from qddc_hil.data.channels.actuator import Actuator
from qddc_hil.data.channels.sensors import UniformSensor
from qddc_hil.drivers.protocol import crc, encode
from qddc_hil.firmware.sketch import UNO, sketch_files
from tests.support import require_program

HERE = Path(__file__).parent
STRICT = ["-std=c99", "-Wall", "-Wextra", "-Werror"]
SANITIZED = ["-fsanitize=address,undefined", "-fno-sanitize-recover=all"]
SENSORS = [UniformSensor(-1, 1, 10), UniformSensor(8, -8, 10)]
ACTUATORS = [Actuator(-1.28, 1.27, 8), Actuator(0, 2.55, 8, safe=0.07)]
SAFE = (128, 7)


def call(*command, **options):
    done = subprocess.run(list(map(str, command)), capture_output=True, check=False, **options)
    assert done.returncode == 0, done.stderr.decode()[-3000:]
    return done


def write(folder, files):
    for name, text in files.items():
        (folder / name).write_text(text, "utf-8")


def build_core(folder, *flags, mutation=None):
    """Return the program. ``mutation`` is (old, new): text of the core to replace."""
    files = sketch_files(UNO, SENSORS, ACTUATORS, stem="uno")
    if mutation:
        (name,) = (name for name, text in files.items() if mutation[0] in text)
        files[name] = files[name].replace(*mutation)
    write(folder, files)
    sources = [*folder.glob("*.c"), HERE / "host.c"]
    call(require_program("gcc"), *flags, "-I", folder, *sources, "-o", folder / "core")
    return folder / "core"


def feed(data):
    return b"F %d\n%s" % (len(data), data)


def tick(*readings):
    return b"T %d %d\n" % (readings or (500, 500))


def upload(run, number, payload, chunk=16):
    """Return the frames that stage a law."""
    return [encode("U", run, number, len(payload), crc(payload))] + [
        encode("W", run, number, at, payload[at : at + chunk].hex().upper())
        for at in range(0, len(payload), chunk)
    ]


def resealed(payload):
    """Return a law with its own checksum made right."""
    return bytes(payload[:-2]) + crc(bytes(payload[:-2])).to_bytes(2, "little")
