"""Controllers put together by hand, for tests of their arithmetic. Nothing here is proven."""

from dataclasses import replace

import numpy as np

from qddc_hil.controllers.certificates.tracking import Tracking
from qddc_hil.controllers.controller import Controller
from qddc_hil.controllers.laws.drives import MOST_KNOTS, Drive, Drives, off_and_on
from qddc_hil.controllers.laws.feed import LAGS, Feed
from qddc_hil.controllers.setup import Setup
from qddc_hil.data.channels.actuator import Actuator
from qddc_hil.data.channels.sensors import UniformSensor
from qddc_hil.data.plants.assumptions import Assumptions, Structure
from qddc_hil.synthesis.kernel.response.tracking import Hardware, tracking_arithmetic


def made(K, rho, sensors, actuators, setpoint=0.0, operating_input=0.0, delay=False):
    K = np.array(K, dtype=float)
    m, size = K.shape
    n = size - m * delay
    actuators = list(actuators) * (m // len(actuators))
    wanted = np.broadcast_to(operating_input, m)
    setup = Setup(
        sensors=sensors,
        actuators=actuators,
        setpoint=setpoint,
        operating_input=[a.apply(u) for a, u in zip(actuators, wanted, strict=True)],
        delay=delay,
    ).sized(n, m)
    return Controller(
        K=K,
        v=np.ones(size),
        T=np.eye(size),
        rho=np.broadcast_to(np.array(rho, dtype=float), m),
        rate=0.9,
        rate_lower=0.0,
        gamma=0.01,
        level=1.0,
        arithmetic=np.abs(K[:, :n]) @ [sensor.radius for sensor in setup.sensors] / 8,
        authority=np.ones((size, m)),
        sources={},
        mode="ss",
        method="exact",
        setup=setup,
        assumptions=Assumptions(
            tuple(f"x{j}" for j in range(n)), tuple(f"u{k}" for k in range(m)), np.zeros(n), "", 0
        ),
    )


def random_controller(rng, n, m, sensor_bits=(10, 12, 14, 16), input_bits=(8, 10, 12, 16)):
    """Mixed units, falling sensors, and gains from a tenth to 30 times the actuator's range."""
    widths = 10 ** rng.uniform(-3, 3, n) * rng.choice([-1, 1], n)
    lows = widths * rng.uniform(-3, 3, n)
    sensors = [
        UniformSensor(low, low + width, int(rng.choice(sensor_bits)))
        for low, width in zip(lows, widths, strict=True)
    ]
    spans = 10 ** rng.uniform(-2, 2, m)
    actuators = [Actuator(-span, span, int(rng.choice(input_bits))) for span in spans]
    K = rng.normal(size=(m, n)) * 10 ** rng.uniform(-1, 1.5, (m, 1)) * spans[:, None] / widths
    rho = rng.choice([0.3, 0.5, 0.75, 0.8, 0.9, 0.95, 0.98, 1.0], m)
    setpoint = lows + widths * rng.uniform(0.2, 0.8, n)
    return made(K, rho, sensors, actuators, setpoint, spans * rng.uniform(-0.6, 0.6, m))


def made_tracking(rng, sensors, actuators, orders, stride=1, rho=0.8, shaping=0.3, gain=1.0):
    """Random gains on a history, with the allowance that a certificate would give them."""
    m, (na, nb) = len(sensors), orders
    widths = np.array([sensor.high - sensor.low for sensor in sensors])
    spans = np.array([actuator.high - actuator.low for actuator in actuators])
    centers = np.array([sensor.low for sensor in sensors]) + widths / 2
    sizes = np.r_[np.tile(widths / gain, 1 + na), np.tile(spans * 2 * m * nb, nb), widths / gain]
    K = rng.normal(size=(m, len(sizes))) * spans[:, None] / sizes
    target = {"setpoint": centers, "operating_input": [each.safe_output for each in actuators]}
    setup = Setup(sensors=sensors, actuators=actuators, **target, latency=0.001).sized(m, m)
    names, rho = tuple(f"y{j}" for j in range(m)), np.broadcast_to(np.array(rho, dtype=float), m)
    largest = np.abs(centers) + 10 * np.abs(widths)
    certificate = Tracking(
        rate=0.9,
        rate_lower=0.0,
        level=1.0,
        arithmetic=tracking_arithmetic(Hardware.of(setup, rho, names), K, orders, largest),
        sources={},
        mode="response",
        method="exact",
        center=np.ones((m, m * (na + nb) + 1)),
        accuracy=np.abs(widths) / 100,
        excursion=np.abs(widths) / 4,
        weights=np.ones(len(sizes) + m),
        blur=0.0,
    )
    inputs, structure = tuple(f"u{k}" for k in range(m)), Structure(stride, orders)
    given = Assumptions(names, inputs, np.zeros(m), "", 0, dt=0.01 * stride, structure=structure)
    return Controller(
        K=K, rho=rho, setup=setup, assumptions=given, certificate=certificate, shaping=shaping
    )


def random_drive(rng, actuators):
    """As many knots as there may be, for one input or for two that share the drive."""

    def along(first, last, count):
        steps = np.r_[0, np.cumsum(rng.uniform(0.2, 1, count - 1))]
        return first + (last - first) * steps / steps[-1]

    knots = along(-1.0, 2.0, MOST_KNOTS)
    values = [along(actuators[0].low, actuators[0].high, MOST_KNOTS)]
    if len(actuators) > 1:
        (off, on), (other_off, other_on) = (off_and_on("", each) for each in actuators)
        values = [
            np.r_[[off] * 5, along(off, on, MOST_KNOTS - 5)],
            np.r_[along(other_on, other_off, 6), [other_off] * (MOST_KNOTS - 6)],
        ]
    return Drive.through("drive", actuators, knots, np.array(values), knots[[5, 5, 5]])


def made_driven(rng, sensors, actuators, *shape, **options):
    """``made_tracking`` with random drives. Two inputs for one sensor share theirs."""
    groups = [actuators] if len(sensors) < len(actuators) else [[each] for each in actuators]
    drives = Drives(tuple(random_drive(rng, group) for group in groups), tuple(actuators))
    core = made_tracking(rng, sensors, [it.actuator for it in drives.each], *shape, **options)
    safe = np.array([each.safe_output for each in actuators])
    setup = replace(core.setup, actuators=tuple(actuators), operating_input=safe, probe=0 * safe)
    given = replace(core.assumptions, inputs=tuple(f"u{k}" for k in range(len(actuators))))
    return replace(core, setup=setup, assumptions=given, drives=drives)


def with_feed(rng, controller, gauges=()):
    """Random taps, on ramps and on a disturbance from −1 to 1 for each of the ``gauges``."""
    m, more = len(controller.K), len(gauges)
    feed = Feed(
        shares=rng.uniform(0.1, 1, (m + more, LAGS)),
        taps=rng.normal(size=(m, m + more, LAGS)),
        steepest=np.full(m, 0.2),
        disturbances=tuple(f"d{i + 1}" for i in range(more)),
        bounds=np.tile([-0.8, 1.5], (more, 1)),
        usual=rng.uniform(-0.5, 0.5, more),
        steady=rng.normal(size=(m, more)),
        pace=rng.uniform(0.1, 1, more),
    )
    return replace(controller, setup=replace(controller.setup, gauges=tuple(gauges)), feed=feed)


def wandering(rng, controller, count):
    """Return sensor codes, and setpoints in units: calm stretches, and leaps across the range."""
    sensors, stride = controller.setup.sensors, controller.assumptions.structure.stride
    tops, shape = np.array([sensor.top for sensor in sensors]), (count // 12 + 1, len(sensors))
    aims = np.repeat(rng.uniform(0.02, 0.98, shape), 12, axis=0)[:count]
    spread = np.repeat(10 ** rng.uniform(-4, 0, shape), 12, axis=0)[:count]
    means = np.repeat((aims + spread * rng.normal(size=aims.shape)) * tops, stride, axis=0)
    codes = np.clip(np.rint(means + rng.normal(size=means.shape)), 0, tops).astype(np.uint16)
    return codes, np.repeat(middles(controller, aims * tops), stride, axis=0)


def middles(controller, codes):
    """The middle of each code's bin."""
    sensors = controller.setup.sensors
    return np.array([s.low for s in sensors]) + (codes + 0.5) * [s.step for s in sensors]


def telling_codes(rng, controller, count):
    """Sensor codes that reach every level, with the corners and the codes around bin edges."""
    sensors = controller.setup.sensors
    tops = np.array([sensor.top for sensor in sensors])
    steps = np.array([sensor.step for sensor in sensors])
    center = [s.code(x) for s, x in zip(sensors, controller.setup.setpoint, strict=True)]
    spread = tops * 10 ** rng.uniform(-4, 0, (count, 1))
    codes = np.rint(center + spread * rng.normal(size=(count, len(sensors))))
    # Move one sensor of every second row to just before or just past an edge.
    rows = np.arange(0, count, 2)
    for k, part in enumerate(np.array_split(rows, len(controller.K))):
        quantizer, gain = controller.quantizers[k], controller.K[k]
        edges = quantizer.edge(0) * quantizer.rho ** rng.integers(
            0, quantizer.levels + 1, len(part)
        )
        z = (middles(controller, codes[part]) - controller.origin) @ gain
        j = rng.integers(0, len(sensors), len(part))
        move = (edges * rng.choice([-1, 1], len(part)) - z) / (gain * steps)[j]
        codes[part, j] += np.floor(move) + rng.integers(0, 2, len(part))
    codes[1:64:2] = tops * rng.integers(0, 2, codes[1:64:2].shape)
    return np.clip(codes, 0, tops).astype(np.uint16)
