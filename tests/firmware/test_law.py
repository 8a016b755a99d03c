import ctypes

import numpy as np

from qddc_hil.controllers.board.compile import compiled
from qddc_hil.firmware.sketch import source
from tests.controllers.made import random_controller, telling_codes
from tests.firmware.host import STRICT, call, write
from tests.support import require_program

MANY = """
#include "qddc_law.c"
void many(const uint8_t *law, const uint16_t *codes, uint16_t *outputs, int count) {
    for (; count--; codes += law[1], outputs += law[2]) qddc_law_step(law, codes, outputs);
}
"""


def test_c_and_python_choose_the_same_level_on_a_million_inputs(tmp_path):
    write(
        tmp_path, {"many.c": MANY, **{name: source(name) for name in ("qddc_law.c", "qddc_law.h")}}
    )
    flags = *STRICT, "-O2", "-shared", "-fPIC"
    call(require_program("gcc"), *flags, tmp_path / "many.c", "-o", tmp_path / "law.so")
    many = ctypes.CDLL(str(tmp_path / "law.so")).many
    rng, levels = np.random.default_rng(0), 0
    for index in range(100):
        controller = random_controller(rng, 1 + index % 4, 1 + (index % 5 == 0))
        law, codes = compiled(controller).law, telling_codes(rng, controller, 10_000)
        outputs = np.zeros((len(codes), len(law.inputs)), np.uint16)
        many(law.payload(), codes.ctypes, outputs.ctypes, len(codes))
        assert outputs.tolist() == [law.step(row) for row in codes.tolist()]
        levels += len(np.unique(outputs))
    assert levels > 5000
