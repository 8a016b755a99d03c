"""The ESP32 sketch on this machine, against stand-ins for its libraries: not on its toolchain."""

import pytest

from qddc_hil.drivers.protocol import Status, decode, encode
from qddc_hil.firmware.sketch import ESP32, sketch_files
from tests.firmware.host import ACTUATORS, HERE, SAFE, SENSORS, call, write
from tests.support import require_program

AT_REST = "pins 1 256 14"  # the driver is enabled, and a duty is twice its code
OPEN = "O", 7, 9, 20_000, 5, *SAFE


def build(folder, broker, authority=""):
    files = sketch_files(ESP32, SENSORS, ACTUATORS, stem="esp32")
    network = files["qddc_network.h"].replace('BROKER ""', f'BROKER "{broker}"')
    files["qddc_network.h"] = network.replace("PEM()", f"PEM({authority})")
    (folder / "lwip").mkdir()
    for name in ("Arduino", "WiFi", "esp_task_wdt", "lwip/sockets", "mqtt_client"):
        files[f"{name}.h"] = '#include "mock.h"\n'
    write(folder, files)
    mock = HERE / "esp32_mock"
    flags = "-Wall", "-Wextra", "-Werror", "-I", folder, "-I", mock, "-o", folder / "esp32"
    flags += ("-DARDUINO_ARCH_ESP32",)
    sources = "-xc", *folder.glob("*.c"), "-xc++", folder / "esp32.ino", mock / "bench.cpp"
    call(require_program("g++"), *flags, *sources)
    return folder / "esp32"


@pytest.fixture(scope="module")
def esp32(tmp_path_factory):
    return build(tmp_path_factory.mktemp("esp32"), "mqtts://broker.example", "AUTHORITY")


def message(*frame, kind="message"):
    return f"{kind} {encode(*frame).decode().strip()}"


def play(program, *orders):
    script = "".join(f"{order}\n" for order in orders).encode()
    return call(program, input=script, timeout=60).stdout.decode().splitlines()


def frames(lines):
    return [decode(line[13:].encode()) for line in lines if line.startswith("qddc/to-host ")]


def test_it_boots_safe_with_a_verified_broker_and_a_last_will(esp32):
    assert play(esp32, "run 2000", "pins", "connect") == [
        "client mqtts://broker.example AUTHORITY will qddc/status offline",
        AT_REST,
        "qddc/status retained online",
    ]


def test_tls_with_no_authority_connects_to_nothing(tmp_path):
    assert play(build(tmp_path, "mqtts://broker.example"), "flush", "pins") == [AT_REST]


@pytest.mark.parametrize("event", ["watchdog", "restart"])
def test_the_driver_is_off_after_a_hang_or_a_failed_start(esp32, event):
    assert play(esp32, "run 5", "pins", event, "pins")[-2:] == [AT_REST, "pins 0 256 14"]


def test_every_connection_sends_small_messages_at_once(esp32):
    lines = play(esp32, "connect", "socket", "disconnect", "socket", "connect", "socket")
    told = [line for line in lines if line in ("sends at once", "holds back")]
    assert told == ["sends at once", "holds back", "sends at once"]


def test_only_a_live_whole_command_of_this_run_acts(esp32):
    start = "connect", message(*OPEN), "run 5"
    lines = play(esp32, *start, message("C", 7, 0, 1, 2), "run 20", "pins", "flush")
    assert "pins 1 2 4" in lines
    assert frames(lines)[-1].fields == (7, 1, 0, 0, 900, 975, 1, 2)
    for stale in (
        message("C", 7, 0, 1, 2, kind="retained"),
        message("C", 7, 0, 1, 2, kind="fragment"),
        message("C", 6, 0, 1, 2),
        "message " + "C" * 5000,
    ):
        assert play(esp32, *start, stale, "run 20", "pins")[-1] == AT_REST


def test_it_keeps_its_clock_while_publishing_is_blocked(esp32):
    steps = [order for k in range(30) for order in (message("C", 7, k, k, k), "run 20")]
    lines = play(
        esp32, "connect", message(*OPEN), "run 5", *steps, "pins", "run 200", "pins", "flush"
    )
    assert [line for line in lines if line.startswith("pins")] == ["pins 1 58 58", AT_REST]
    assert not any(frame.fields[2] & Status.BREAK for frame in frames(lines)[1:])


def test_it_hears_again_after_a_reconnection_and_sends_nothing_old(esp32):
    outage = "disconnect", "run 500", "connect"
    lines = play(
        esp32, "connect", message(*OPEN), "run 30", *outage, message("H", 7, 1), "run 5", "flush"
    )
    assert [frame[:2] for frame in frames(lines)] == [("e", (7, 2))]
