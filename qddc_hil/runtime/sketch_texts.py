"""What a complete sketch prints, as the C that firmware/complete/qddc_lines.h takes."""

from __future__ import annotations

import re
from collections.abc import Sequence

from qddc_hil.controllers.guard.faults import Fault

# In a text, these stand for an output's name, the time, and the next column's value.
NAME, TIME, VALUE = "\x01", "\x02", "\x03"

_HOW_TO_START = "Type start to go on"
# Why the outputs are safe, beside the guard's faults. The EEPROM keeps these numbers, in 5 bits.
_CAUSES = {
    "STOP": (16, f"stopped: as told. {_HOW_TO_START}"),
    "LATE": (17, f"fault: too many ticks were late. Is a hook too slow? {_HOW_TO_START}"),
    "HANG": (18, f"fault: the sketch hung, and its watchdog reset it. {_HOW_TO_START}"),
    "FINISHED": (19, "finished: the profile is over. Type restart to run it again"),
    "FELL_SHORT": (20, "finished: but a soak was NOT reached. Type restart to run it again"),
    "INTERRUPTED": (
        21,
        "stopped: a reset broke off the profile, and the rig is no longer near it. Type restart",
    ),
    "LOST_ZERO": (
        22,
        "stopped: a reset lost the encoder's zero. Put the shaft at its start, reset the board, "
        "and type start",
    ),
    "UNKNOWN": (23, f"stopped: the EEPROM does not say why. {_HOW_TO_START}"),
    "NO_MEMORY": (24, "stopped: this board cannot remember a fault, so it waits. Type start"),
}
_FRESH = 25
_REMARKS = {
    "RUNNING": "running: type a setpoint, stop or restart",
    "SET": "setpoint: taken",
    "SET_FOR_LATER": f"setpoint: taken, but the outputs are still safe. {_HOW_TO_START}",
    "RESTARTED": "restart: from the beginning",
    "REWOUND": "restart: the profile is over or the rig is far from it, so it begins again",
    "WAITS_FOR_START": f"waiting: for {NAME} to reach its start",
    "WAITS_FOR_SOAK": f"waiting: for {NAME} to reach its soak",
    "REACHED": f"reached: {NAME} is there, so the profile goes on",
    "UNREACHED": f"NOT reached: {NAME} comes no nearer, so the profile goes on without that",
    "LATE": "note: a tick was late",
    "ZERO": "note: an encoder counts from where its shaft stood at this reset",
    "HALF_LINE": "refused: only a part of a line came. End each with a newline",
    "TOO_LONG": "refused: the line is too long",
}


def label(text: str) -> str:
    """Return ``text`` with nothing at which Arduino's plotter or our reader would split it."""
    return re.sub(r"[\s,:;=|\x00-\x1f\x7f]+", "_", text.strip())


def column_labels(names: Sequence[str], units: Sequence[str]) -> list[str]:
    """Return each name with its unit. One that is taken already gets a number."""
    taken, labels = {"time"}, []
    for name, unit in zip(map(label, names), units, strict=True):
        candidates = (name if k == 1 else f"{name}_{k}" for k in range(1, len(names) + 2))
        free = next(each for each in candidates if each.casefold() not in taken)
        taken.add(free.casefold())
        labels.append(f"{free}({label(unit)})" if unit.strip() else free)
    return labels


def texts_source(
    sample_line: str, outputs: Sequence[str], inputs: Sequence[str], reach: Sequence[str]
) -> str:
    """Return the texts. ``reach`` has the setpoints that each of the ``outputs`` takes."""
    names = [label(name) for name in outputs]
    driven = label(inputs[0]) if len(inputs) == 1 else "its input"
    ranges = " and ".join(f"{name} from {span}" for name, span in zip(names, reach, strict=True))
    numbers = "a number" if len(names) == 1 else f"{len(names)} numbers with spaces between"
    remarks = _REMARKS | {
        "UNKNOWN": f"refused: type stop, start, restart, or as the setpoint {numbers}",
        "OUT_OF_REACH": f"refused: this controller can set {ranges}",
    }
    causes = _CAUSES | {
        fault.name: (fault.value, f"fault: {fault.told(NAME, driven)}. {_HOW_TO_START}")
        for fault in Fault
        if fault
    }
    texts = {"SAMPLE_LINE": f"{sample_line}\r\n"}
    texts |= {f"NAME_{j}": name for j, name in enumerate(names)}
    texts |= {f"SAY_{key}": f"# {text}\r\n" for key, text in remarks.items()}
    texts |= {f"WHY_{key}": f"# {text}\r\n" for key, (_, text) in causes.items()}
    numbered = {"NONE": 0, "FRESH": _FRESH} | {key: number for key, (number, _) in causes.items()}
    lines = [
        *(
            f"static const char {key}[] QDDC_FLASH = {_quoted(text)};"
            for key, text in texts.items()
        ),
        "static const char *const NAMES[] QDDC_FLASH = "
        f"{{{', '.join(f'NAME_{j}' for j in range(len(names)))}}};",
        "\nenum {",
        *(f"    CAUSE_{key} = {number}," for key, number in numbered.items()),
        "};\n",
        "static const char *cause_text(uint8_t cause) {",
        *(f"    if (cause == CAUSE_{key}) return WHY_{key};" for key in causes),
        "    return WHY_UNKNOWN;\n}\n",
    ]
    return "\n".join(lines)


def _quoted(text: str) -> str:
    """Return a C string in UTF-8. An octal escape has three digits, so it swallows no more."""
    letters = (
        chr(byte) if 32 <= byte < 127 and chr(byte) not in '"\\?' else f"\\{byte:03o}"
        for byte in text.encode(errors="replace")
    )
    return '"' + "".join(letters).replace("\\015\\012", "\\r\\n") + '"'
