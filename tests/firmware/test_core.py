"""The device's safety rules, on the firmware's own C. Mutants show that each check can fail."""

import random
from contextlib import suppress

import numpy as np
import pytest

from qddc_hil.controllers.board.compile import compiled
from qddc_hil.controllers.board.state_feedback import BoardLaw
from qddc_hil.drivers.protocol import Identity, Status, crc, decode, encode
from qddc_hil.errors import InputError
from qddc_hil.firmware.sketch import UNO
from qddc_hil.sim.device_core import DeviceCore
from tests.controllers.made import made, made_driven, made_tracking
from tests.firmware.host import (
    ACTUATORS,
    SAFE,
    SANITIZED,
    SENSORS,
    STRICT,
    build_core,
    call,
    feed,
    resealed,
    tick,
    upload,
)

PERIOD = 1_000_000
# The second can take over the memory of the first, and the third cannot.
TRACKERS = [
    compiled(made_tracking(np.random.default_rng(seed), SENSORS, ACTUATORS, *shape)).law
    for seed, shape in enumerate([((2, 3), 2), ((2, 3), 2), ((1, 1), 1, [1, 0.5])])
]
MAPPED = [
    compiled(made_driven(np.random.default_rng(seed), SENSORS, ACTUATORS, (2, 3), 2)).law
    for seed in range(2)
]
LAWS = [
    compiled(made(K, rho, SENSORS, ACTUATORS, operating_input=[0, 1])).law
    for K, rho in (([[1, 0.1], [-2, 0]], 0.8), ([[-1, 0.2], [0.5, 0.1]], [0.95, 1]))
]


@pytest.fixture(scope="module")
def core(tmp_path_factory):
    flags = *STRICT, "-pedantic", "-Wconversion", *SANITIZED
    return build_core(tmp_path_factory.mktemp("core"), *flags)


def send(letter, *fields):
    return feed(encode(letter, *fields))


def opened(timeout=50):
    """Run 7, just after its tick 0."""
    return send("O", 7, 9, PERIOD, timeout, *SAFE) + tick()


def staged(number):
    return b"".join(map(feed, upload(7, number, LAWS[number - 1].payload())))


def play(core, *script):
    """Return each sample as (tick, status, law, outputs), and the outputs at the end."""
    lines = call(core, input=b"".join(script), timeout=60).stdout.splitlines()
    samples = [decode(line).fields for line in lines if line.startswith(b"s")]
    return [(*s[1:4], s[6:]) for s in samples], tuple(map(int, lines[-1].split()[1:]))


def boots_safe(core):
    assert play(core, send("C", 7, 0, 1, 1), tick()) == ([], SAFE)


def a_command_acts_for_one_tick_only(core):
    samples, _ = play(core, opened(), send("C", 7, 0, 10, 20), tick(), tick())
    assert samples[1:] == [(1, 0, 0, (10, 20)), (2, Status.NO_COMMAND, 0, SAFE)]


def commands_are_clamped(core):
    samples, outputs = play(core, opened(), send("C", 7, 0, 65536 + 3, 256), tick())
    assert (samples[1][1], outputs) == (Status.CLAMPED, (255, 255))


def stale_foreign_and_damaged_commands_do_nothing(core):
    damaged = feed(encode("C", 7, 1, 10, 20).replace(b" 10 ", b" 11 "))
    for command in (send("C", 7, 0, 1, 1), send("C", 7, 2, 1, 1), send("C", 8, 1, 1, 1), damaged):
        assert play(core, opened(), tick(), command, tick())[1] == SAFE


def silence_stops_a_law_and_ends_the_run(core):
    replayed = send("H", 7, 0) + send("H", 7, 99) + tick()
    samples, outputs = play(core, opened(3), staged(1), send("G", 7, 0, 1), replayed * 6)
    assert [sample[1:3] for sample in samples[1:]] == [(0, 1)] * 3 + [(Status.TIMEOUT, 0)]
    assert samples[-1][3] == outputs == SAFE


def a_limit_trips_until_the_host_clears_it(core):
    script = [opened(), send("L", 7, 1, 100, 900), send("C", 7, 0, 1, 1), tick(0, 900)]
    script += [send("C", 7, 1, 1, 1), tick(0, 901), send("C", 7, 2, 1, 1), tick()]
    script += [send("Z", 7), tick(), send("C", 7, 4, 1, 1), tick(0, 100), tick(0, 99)]
    limit, idle = (Status.LIMIT, SAFE), (Status.NO_COMMAND, SAFE)
    acted = [(sample[1], sample[3]) for sample in play(core, *script)[0][1:]]
    assert acted == [(0, (1, 1)), limit, limit, idle, (0, (1, 1)), limit]


def stopping_is_at_once_and_outlasts_frames_already_sent(core):
    running = opened() + staged(1) + send("C", 7, 0, 1, 1) + tick()
    assert play(core, running, send("X", 8))[1] == (1, 1)
    assert play(core, running, send("X", 9))[1] == play(core, running, send("Z", 7))[1] == SAFE
    for late in (send("C", 7, 1, 2, 2), send("G", 7, 1, 1)):
        samples, _ = play(core, running, send("Z", 7), late, tick())
        assert samples[-1] == (2, Status.NO_COMMAND | Status.BREAK, 0, SAFE)


def a_law_runs_undisturbed_until_the_next_replaces_it_whole(core):
    chunks = [feed(frame) + tick(600, 400) for frame in upload(7, 2, LAWS[1].payload())]
    script = [opened(), staged(1), send("G", 7, 0, 1), tick(), *chunks]
    script += [send("G", 7, 1, 2), tick(600, 400)]
    old, new = ((number, tuple(law.step([600, 400]))) for number, law in enumerate(LAWS, 1))
    assert [sample[2:] for sample in play(core, *script)[0][2:]] == [old] * len(chunks) + [new]


def a_law_that_could_overflow_is_never_run(core):
    payload = bytearray(LAWS[0].payload())
    payload[25:29] = b"\xff\xff\xff\x7f"  # the first gain
    frames = map(feed, upload(7, 1, resealed(payload)))
    assert play(core, opened(), *frames, send("G", 7, 0, 1), tick())[0][1][1:] == (1, 0, SAFE)


def tracker(number):
    return b"".join(map(feed, upload(7, number, TRACKERS[number - 1].payload())))


def a_tracker_needs_a_start_or_a_memory_that_it_can_take_over(core):
    aims, start = [2**30, 2**29], send("B", 7, 1, 0, 100, 50, 2**30, 2**29)
    script = [opened(), tracker(1), send("G", 7, 0, 1), tick(), start, send("G", 7, 1, 1), tick()]
    script += [tick(), tracker(3), send("G", 7, 3, 3), tick()]
    script += [tracker(2), send("G", 7, 4, 2), tick(510, 490)]
    memory, expected = TRACKERS[0].start([500, 500], [100, 50]), [(0, SAFE), (1, (100, 50))]
    for number, codes in ((1, [500, 500]), (1, [500, 500]), (2, [510, 490])):
        memory = TRACKERS[number - 1].step(memory, codes, aims)
        expected.append((number, tuple(memory.outputs)))
    assert [(sample[2], sample[3][:2]) for sample in play(core, *script)[0][1:]] == expected


def only_the_next_setpoint_is_taken(core):
    script = [opened(), tracker(1), send("B", 7, 1, 255, 9, 9, 1, 1), send("G", 7, 0, 1), tick()]
    script += [send("S", 7, serial, 5, 5) + tick() for serial in (1, 0, 255, 1)]
    assert [sample[3][3] for sample in play(core, *script)[0][1:]] == [255, 255, 0, 0, 1]


def a_push_acts_once_and_a_map_gives_the_outputs(core):
    law, aims, sums = MAPPED[0], [2**30, 2**29], [2**18, 2**32 - 2**19]
    script = [
        opened(),
        *map(feed, upload(7, 1, law.payload())),
        send("B", 7, 1, 0, 900, 700, *aims),
    ]
    script += [send("G", 7, 0, 1), tick(), *[send("F", 7, 1, *aims, *sums) + tick()] * 3]
    script += [send("F", 7, 2, *aims, 0, 0), tick(), tick()]
    memories = [law.start([500, 500], [900, 700])]
    for pushed in [sums] * 3 + [[0, 0]] * 2:
        memories.append(law.step(memories[-1], [500, 500], aims, pushed))
    assert [it.channels[0].push for it in memories[1::2]] == [2**26, 0, -(2**26)]
    expected = [(law.inputs(it.outputs), it.outputs) for it in memories]
    assert [([*it[3][:2]], [*it[3][4:]]) for it in play(core, *script)[0][1:]] == expected


def a_law_whose_own_checksum_is_wrong_is_never_run(core):
    frames = map(feed, upload(7, 1, LAWS[0].payload()[:-2] + bytes(2)))
    assert play(core, opened(), *frames, send("G", 7, 0, 1), tick())[0][1][1:] == (1, 0, SAFE)


def a_late_tick_and_the_next_are_marked(core):
    samples, _ = play(core, opened(), b"S 900\n", tick(), b"S 0\n", tick(), tick())
    assert [bool(sample[1] & Status.BREAK) for sample in samples] == [False, True, True, False]


def missed_ticks_are_skipped_with_their_command(core):
    samples, _ = play(core, opened(), send("C", 7, 0, 1, 1), b"D 3500000\n", tick())
    assert samples[1] == (3, Status.NO_COMMAND | Status.BREAK, 0, SAFE)


def outputs_change_at_a_fixed_latency(core):
    script = opened() + b"S 50\n" + send("C", 7, 0, 1, 1) + tick() + b"S 200\n" + tick() + tick()
    times = np.array(call(core, input=script).stderr.split(), dtype=np.int64).reshape(-1, 2)
    latency = UNO.latency(2, 2) * 1e6
    assert all(latency - UNO.jitter - 3 <= wait <= latency for wait in np.diff(times)[:, 0] % 2**32)
    assert (np.diff(times[:, 1]) % 2**32 == PERIOD).all()


MUTATIONS = {
    boots_safe: ("    end_run();\n    last_run = 0;", ""),
    a_command_acts_for_one_tick_only: ("drop_control();\n        memcpy", "memcpy"),
    commands_are_clamped: ("over ? top_codes[k] : ", ""),
    stale_foreign_and_damaged_commands_do_nothing: ("field[1] != run.next - 1 ||", ""),
    silence_stops_a_law_and_ends_the_run: (" && tick < run.next) run.heard", ") run.heard"),
    a_limit_trips_until_the_host_clears_it: ("readings[j] > run.high[j]", "0"),
    stopping_is_at_once_and_outlasts_frames_already_sent: ("tick < run.first_go ||", ""),
    a_law_runs_undisturbed_until_the_next_replaces_it_whole: (
        "*spare = laws[!active]",
        "*spare = laws[run.law ? active : !active]",
    ),
    a_law_that_could_overflow_is_never_run: ("if (largest > INT32_MAX) return false;", ""),
    a_tracker_needs_a_start_or_a_memory_that_it_can_take_over: (
        " || !qddc_track_follows(laws[!active], laws[active])",
        "",
    ),
    only_the_next_setpoint_is_taken: (" || field[1] != (uint8_t)(run.serial + 1)", ""),
    a_push_acts_once_and_a_map_gives_the_outputs: ("pushed - run.spent[k]", "pushed"),
    a_law_whose_own_checksum_is_wrong_is_never_run: ("size < 2 || run.upload.seal", "0 && size"),
    a_late_tick_and_the_next_are_marked: ("run.broken = late;", "run.broken = false;"),
    missed_ticks_are_skipped_with_their_command: ("run.commanded = false;\n        run.b", "run.b"),
    outputs_change_at_a_fixed_latency: ("QDDC_LATENCY_US - QDDC_JITTER_US", "0"),
}


@pytest.mark.parametrize("rule", MUTATIONS, ids=lambda rule: rule.__name__)
def test_the_core_keeps_the_rule_and_its_mutant_does_not(core, rule, tmp_path):
    rule(core)
    mutant = build_core(tmp_path, mutation=MUTATIONS[rule])
    with pytest.raises(AssertionError):
        rule(mutant)


def garbled(rng, line):
    """Damage a frame. Most keep a right checksum, so that they reach the code behind it."""
    body = bytearray(line[:-6])
    for _ in range(rng.randint(1, 3)):
        at = rng.randrange(len(body) + 1)
        piece = rng.choice(
            [b"", b" ", b"0", b"*", b"\r", b"F", b" 1", b"4294967296", b"9" * 70, rng.randbytes(2)]
        )
        body[at : at + rng.randint(0, 2)] = piece
    sealed = b"%s*%04X" % (body, crc(body))
    return (
        rng.choice([sealed] * 6 + [sealed + b"\r", body + line[-6:-1], rng.randbytes(90)]) + b"\n"
    )


def frames(rng, run, latest):
    """Return what a careless host might send next."""

    def near(value):
        return value if rng.random() < 0.85 else rng.choice([0, 1, value + 1, 65536, 2**32 - 1])

    run, latest, law = (
        near(run),
        near(max(latest - (rng.random() < 0.1), 0)),
        near(rng.randint(1, 2)),
    )
    payload = bytearray(rng.choice(LAWS + TRACKERS + MAPPED).payload())
    aims = [near(rng.getrandbits(31)) for _ in range(2)]
    pushed = [rng.choice([1, -1]) * rng.getrandbits(rng.choice([16, 22, 31])) % 2**32 for _ in aims]
    if rng.random() < 0.5:
        payload[rng.randrange(len(payload))] = rng.choice([0, 1, 15, 32, 127, 128, 255])
        payload = resealed(payload[: rng.choice([999, 999, 999, rng.randrange(2, len(payload))])])
    start = encode("B", run, law, near(254), near(rng.randrange(256)), 9, *aims)
    choices = [
        (1, [encode(rng.choice("IP"), rng.getrandbits(32))]),
        (1, [encode("X", near(9))]),
        (2, [encode("Z", run)]),
        (3, [encode("O", rng.randrange(4), near(9), PERIOD, near(5), near(SAFE[0]), SAFE[1])]),
        (1, [encode("L", run, rng.randrange(3), near(20), near(1000))]),
        (6, [encode("C", run, latest, rng.randrange(280), near(9))]),
        (6, [encode("H", run, latest)]),
        (6, [encode("G", run, latest, law)]),
        (1, [start]),
        (4, [*upload(run, law, bytes(payload), 28), start, encode("G", run, latest, law)]),
        (3, [encode("S", run, near(rng.choice([255, 0])), *aims)]),
        (3, [encode("F", run, near(rng.choice([255, 0])), *aims, *pushed)]),
        (1, [encode("M", run)]),
        (1, [encode("U", run, law, near(len(payload)), near(7))]),
        (4, upload(run, law, bytes(payload), rng.randint(12, 28))),
    ]
    (chosen,) = rng.choices([lines for _, lines in choices], [weight for weight, _ in choices])
    return [garbled(rng, line) if rng.random() < 0.25 / len(chosen) else line for line in chosen]


@pytest.mark.parametrize("seed", range(3))
def test_the_c_core_and_the_python_device_agree_under_fuzzing(core, seed):
    """The C is built with ASan and UBSan, so this fuzzes its parser too."""
    identity = Identity.from_frame(decode(call(core, input=send("I", 0)).stdout.splitlines()[0]))
    twin = DeviceCore(Identity(**{**vars(identity), "period": PERIOD}))
    rng, script, expected, run, latest = random.Random(seed), [], [], 1, 0

    def note(order, answer):
        script.append(order)
        expected.append(answer + b"= %d %d\n" % tuple(twin.outputs))

    def step():
        readings = rng.randrange(1024), rng.randrange(1024)
        sample = twin.tick(readings)
        note(tick(*readings), sample)
        return decode(sample).fields[:2] if sample else (run, latest)

    for _ in range(4000):
        for data in frames(rng, run, latest):
            for line in data.split(b"\n")[:-1]:
                idle, answer = not twin.running, twin.receive(line + b"\n")
                if answer.startswith(b"i"):  # the twin keeps one period only
                    busy = Identity(**{**vars(identity), "busy": twin.running})
                    answer = busy.encode(decode(answer).fields[0])
                if idle and line.startswith(b"O") and answer.split(b"*")[0].endswith(b" 4"):
                    continue
                note(feed(line + b"\n"), answer)
                if idle and twin.running:
                    run, latest = step()
        if rng.random() < 0.4:
            run, latest = step()
    transcript = call(core, input=b"".join(script), timeout=120).stdout.splitlines()
    assert transcript == b"".join(expected).splitlines()
    samples = [decode(line).fields for line in transcript if line.startswith(b"s")]
    assert {sample[2] for sample in samples} >= {0, 1, 2, 4, 9, 16}
    assert {sample[3] for sample in samples} >= {0, 1, 2}
    assert {sample[8] for sample in samples if len(sample) > 8} >= {0, 1, 2}
    assert {len(sample) for sample in samples} == {8, 10, 12}


def test_the_board_takes_exactly_the_laws_that_python_takes_and_runs_them_alike(core):
    rng, script, expected = random.Random(0), [opened(65535)], []
    for latest in range(1500):
        payload = bytearray(rng.choice(LAWS).payload())
        for _ in range(rng.randint(1, 3)):
            payload[rng.randrange(len(payload))] = rng.choice([0, 255, 31, rng.randrange(256)])
        readings, law = [rng.choice([0, 65535, rng.randrange(1024)]) for _ in range(2)], None
        with suppress(InputError):
            law = BoardLaw.from_payload(resealed(payload))
        script += [feed(b"".join(upload(7, 1, resealed(payload)))), send("G", 7, 2 * latest, 1)]
        script += [tick(*readings), send("Z", 7), tick()]
        runs = law and law.fits(2, [255, 255])
        expected.append((1, tuple(law.step(readings))) if runs else (0, SAFE))
    assert [sample[2:] for sample in play(core, *script)[0][1::2]] == expected
    assert 300 < sum(number for number, _ in expected) < 1200
