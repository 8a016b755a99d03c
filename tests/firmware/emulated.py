"""Talking to the emulated Uno frame by frame."""

import numpy as np

from qddc_hil.drivers.protocol import Lines, Status, decode, encode
from qddc_hil.firmware.sketch import PORTABLE, UNO, default_baud, sketch_files
from qddc_hil.sim.plants import Plant
from qddc_hil.sim.wired_uno import WiredUno
from tests.firmware.host import upload


class Frozen(Plant):
    """A plant that stays where it is put, and notes its inputs."""

    def __init__(self, n):
        super().__init__(np.zeros(n), 0.0, False, 0)
        self.inputs = []

    def successor(self, x, u):
        self.inputs.append(u)
        return x


class Talk:
    """Run 7 on a board that has just been switched on."""

    def __init__(self, uno, safe, period, timeout=1000):
        self.uno, self.samples, self._lines, self._frames = uno, [], Lines(), []
        uno.run(0.02)
        self.ask(encode("O", 7, 9, period, timeout, *safe), "o")

    def ask(self, frame, letter):
        """Send ``frame``, and return the fields of the next one with that letter."""
        self.uno.feed(frame)
        for _ in range(2000):
            while self._frames:
                answer = self._frames.pop(0)
                self.samples += [answer.fields] * (answer.letter == "s")
                if answer.letter == letter:
                    return answer.fields
            self._frames += map(decode, self._lines.feed(self.uno.run(0.0002)))
        raise AssertionError(f"the board sent no {letter}")

    def sample(self, frame=b""):
        return self.ask(frame, "s")

    def run_law(self, number, law, start=()):
        """``start`` holds the last fields of a B frame, for a law with integral action."""
        for frame in upload(7, number, law.payload(), chunk=24):
            state = self.ask(frame, "u")[3]
        assert state == 1
        if start:
            self.sample(encode("B", 7, number, *start))
        while self.sample(encode("G", 7, self.samples[-1][1], number))[3] != number:
            pass


class Bench:
    """A board in an open run, and a plant that stays where it is put."""

    def __init__(self, scenario, chip="uno", edit=None, board=None, opened=True):
        self.info, self.wiring = info, wiring = scenario.rig_info(), scenario.wiring()
        board = board or (UNO if chip == "uno" else PORTABLE)
        baud = default_baud(wiring, info.dt)
        files = sketch_files(
            board, info.sensors, info.actuators, stem=chip, baud=baud, wiring=wiring
        )
        if edit:
            name, old, new = edit
            assert old in files[name]
            files[name] = files[name].replace(old, new)
        self.plant = Frozen(len(info.sensors))
        self.board = WiredUno(self.plant, info, wiring, chip=chip, sketch=files)
        if opened:
            self.open()

    def open(self):
        safe = [a.code(a.safe_output) for a in self.info.actuators]
        self.talk = Talk(self.board, safe, round(self.info.dt * 1e6))
        self.talk.sample()

    def tick(self, *codes):
        frame = encode("C", 7, self.talk.samples[-1][1], *codes) if codes else b""
        return self.talk.sample(frame)

    def reading(self, value):
        """The code, and its interval, once the plant stands at ``value``."""
        self.plant.x = np.array([float(value)])
        self.tick()
        code = self.tick()[4]
        return code, *map(float, self.info.sensors[0].interval(code))

    def mean(self, code):
        """The mean input that the pins give over a whole period of ``code``."""
        for _ in range(3):
            self.tick(code)
        return self.plant.inputs[-1][0]

    @property
    def on_time(self):
        return not any(sample[2] & Status.BREAK for sample in self.talk.samples)
