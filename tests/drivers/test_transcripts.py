"""The driver against scripted devices, which say what no working one would."""

import random
from contextlib import suppress
from dataclasses import replace

import numpy as np
import pytest

from qddc_hil.data.channels.actuator import Actuator
from qddc_hil.data.channels.sensors import RoundedSensor, UniformSensor
from qddc_hil.drivers.channels import Channels
from qddc_hil.drivers.device_rig import DeviceRig
from qddc_hil.drivers.link import Link
from qddc_hil.drivers.protocol import Identity, decode, encode
from qddc_hil.errors import DeviceError, InputError
from tests.drivers.bench import INFO, SENSOR

IDENTITY = Identity(
    name="script",
    sensor_bits=(10, 10),
    input_bits=(8,),
    safe_codes=(128,),
    latency=1000,
    period=2000,
    capacity=0,
    line=64,
)


class Script(Link):
    """Acknowledges everything, and follows its first ``o`` with the lines of ``say(run)``."""

    name = "a script"

    def __init__(self, say=lambda run: [], identity=IDENTITY):
        self.say, self.identity = say, identity
        self.heard, self.lines, self.is_open = [], [], False

    def open(self, farewell=b""):
        self.is_open = True

    def close(self):
        self.is_open = False

    def send(self, line):
        frame = decode(line)
        self.heard.append(frame)
        if frame.letter == "I":
            self.lines.append(self.identity.encode(*frame.fields))
        elif frame.letter in "OLZX":
            self.lines.append(encode(frame.letter.lower(), *frame.fields[:2]))
        if frame.letter == "O":
            self.lines += self.say(frame.fields[0])

    def receive(self, timeout):
        return self.lines.pop(0) if self.lines else b""


def sample(run, tick, status=0, codes=(512, 512, 128)):
    return encode("s", run, tick, status, 0, *codes)


def test_a_whole_conversation():
    link = Script(lambda run: [sample(run, tick) for tick in range(3)])
    with DeviceRig(link, INFO) as rig:
        rig.read()
        rig.write(np.array([0.1]))
        rig.read()
        rig.read()
    run, host = link.heard[1].fields[:2]
    assert link.heard[0].letter == "I"
    assert [(frame.letter, *frame.fields) for frame in link.heard[1:]] == [
        ("O", run, host, 20000, 25, 128),
        ("C", run, 0, 138),
        ("H", run, 1),
        ("Z", run),
        ("X", host),
    ]
    assert not link.lines
    assert not link.is_open


def test_only_fresh_sound_samples_of_this_run_come_through():
    def say(run):
        return [
            sample(run, 0),
            sample(run + 1, 1),  # an earlier run
            sample(run, 0),  # repeated
            sample(run, 1)[:20] + b"\n",  # half a line
            sample(run, 1, codes=(1024, 0, 0)),  # no such code
            sample(run, 1, codes=(1, 2)),  # too short
            encode("e", run + 1, 1),  # another host's trouble
            encode("q", run, 1),  # from a later version
            sample(run, 3)[:9],
            sample(run, 3)[9:],  # in two pieces
            sample(run, 2),  # overtaken
            sample(run, 4, codes=(1, 2, 3, 99)),  # with a field from a later version
        ]

    with DeviceRig(Script(say), INFO) as rig:
        samples = [rig.read() for _ in range(3)]
        health = rig.health()
    assert [s.tick for s in samples] == [0, 3, 4]
    assert samples[2].applied == pytest.approx([-1.25])
    assert (health["lost"], health["stale"], health["damaged"]) == (2, 3, 3)


@pytest.mark.parametrize(("status", "fault"), [(8, False), (1024, True)])
def test_a_break_or_an_unknown_status_is_a_gap(status, fault):
    link = Script(lambda run: [sample(run, 0), sample(run, 1, status), sample(run, 2)])
    with DeviceRig(link, INFO) as rig:
        samples = [rig.read() for _ in range(3)]
    assert [s.tick for s in samples] == [0, 2, 3]
    assert bool(samples[1].fault) == fault


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"sensor_bits": (10, 12)}, "sensors' bits"),
        ({"sensor_bits": (10,)}, "sensors' bits"),
        ({"input_bits": (10,)}, "inputs' bits"),
        ({"safe_codes": (0,)}, "safe codes"),
        ({"latency": 1001}, "latency"),
        ({"period": 20001}, "shortest period"),
    ],
)
def test_the_wrong_device_is_refused_before_any_actuation(change, cause):
    link = Script(identity=replace(IDENTITY, **change))
    with pytest.raises(DeviceError, match=cause):
        DeviceRig(link, INFO).open()
    assert {frame.letter for frame in link.heard} == {"I"}
    assert not link.is_open


def test_a_device_that_was_exchanged_mid_run_is_refused():
    link = Script(lambda run: [sample(run, 0), encode("e", run, 1)])
    with DeviceRig(link, INFO) as rig:
        rig.read()
        link.identity = replace(IDENTITY, safe_codes=(0,))
        with pytest.raises(DeviceError, match="safe codes"):
            rig.read()
    assert [frame.letter for frame in link.heard].count("O") == 1


def test_no_command_follows_a_run_whose_limits_were_interrupted():
    class Interrupted(Script):
        def send(self, line):
            if line.startswith(b"L") and not any(f.letter == "X" for f in self.heard):
                raise KeyboardInterrupt
            super().send(line)

    link = Interrupted(lambda run: [sample(run, 0)])
    with DeviceRig(link, INFO, state_limits=[(-1, 1), (-1, 1)]) as rig:
        with pytest.raises(KeyboardInterrupt):
            rig.read()
        rig.read()
        rig.write(np.array([1.0]))
    assert "".join(frame.letter for frame in link.heard) == "IOIXOLLCZX"


def test_fuzzed_frames_with_sound_checksums_give_samples_or_device_errors():
    rng = random.Random(2)

    def say(run):
        numbers = [run, run, 0, 1, 2, 4, 100, 255, 1023, 2**32 - 1]
        noise = [
            encode(rng.choice("sssssssueiolzxp"), run, *rng.choices(numbers, k=rng.randrange(9)))
            for _ in range(20)
        ]
        return [*noise, sample(run, 2**32 - 1), encode("e", run, 2)]

    samples = []
    with DeviceRig(Script(say), INFO) as rig:
        for _ in range(1000):
            with suppress(DeviceError):
                samples.append(rig.read())
    assert len(samples) > 500
    assert (np.diff([s.tick for s in samples]) > 0).all()
    assert all(-1.28 <= s.applied[0] <= 1.27 and (s.lo < s.hi).all() for s in samples)


def test_limits_become_codes_for_rising_and_falling_sensors():
    channels = Channels(replace(INFO, sensors=(SENSOR, UniformSensor(4, -4, 10))))
    assert channels.limit_codes([(-2, np.inf), (-2, np.inf)]) == [(0, 256, 1023), (1, 0, 768)]
    assert channels.limit_codes([(-np.inf, np.inf), (-9, 9)]) == [(1, 1, 1022)]


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"sensors": (SENSOR, RoundedSensor(0.1))}, "sensor x2"),
        ({"actuators": (Actuator(-1, 1),)}, "input u1"),
        ({"dt": 1 / 30}, "microseconds"),
    ],
)
def test_a_rig_that_no_device_could_be_is_bad_input(change, cause):
    with pytest.raises(InputError, match=cause):
        DeviceRig(Script(), replace(INFO, **change))
