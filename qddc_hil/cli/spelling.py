"""ASCII spellings of our symbols, for a console or a pipe whose encoding lacks them."""

from __future__ import annotations

import unicodedata

_SYMBOLS = {
    "≤": "<=",
    "≥": ">=",
    "≠": "!=",
    "≈": "~",
    "±": "+/-",
    "→": "->",
    "←": "<-",
    "−": "-",
    "–": "-",
    "—": "--",
    "·": "*",
    "×": "x",
    "∘": ".*",
    "‖": "||",
    "∫": "integral of ",
    "√": "sqrt",
    "∞": "inf",
    "⌊": "floor(",
    "⌋": ")",
    "½": "1/2",
    "°": "deg",
    "µ": "u",  # the micro sign, and then the Greek letter that people type for it
    "μ": "u",
    "λ": "lambda",  # Unicode's name for it is "lamda"
    "Σ": "sum",
    "⁺": "+",  # x⁺ is the next state, and no power
    "‘": "'",
    "’": "'",
    "“": '"',
    "”": '"',
}


def spell_out(error: UnicodeError) -> tuple[str, int]:
    """Replace what an encoding lacks. This is a handler for ``codecs.register_error``."""
    if not isinstance(error, UnicodeEncodeError):
        raise error
    text = error.object
    spelled = []
    for index in range(error.start, error.end):
        character = text[index]
        # 10⁴ must not become 104.
        if _is_power(character) and not (index and _is_power(text[index - 1])):
            spelled.append("^")
        spelled.append(_spelling(character))
    return "".join(spelled), error.end


def _is_power(character: str) -> bool:
    return character not in _SYMBOLS and unicodedata.decomposition(character).startswith("<super>")


def _spelling(character: str) -> str:
    if character.isascii():
        return character
    if character in _SYMBOLS:
        return _SYMBOLS[character]
    parts = unicodedata.normalize("NFKD", character)
    if parts != character:  # a subscript, a superscript, an accented letter or an ellipsis
        return "".join(_spelling(part) for part in parts if not unicodedata.combining(part))
    name = unicodedata.name(character, "")
    if name.startswith("GREEK SMALL LETTER "):
        return name.split()[-1].lower()
    if name.startswith("GREEK CAPITAL LETTER "):
        return name.split()[-1].capitalize()
    # Unlike question marks, escapes keep two of the user's names apart.
    return character.encode("ascii", "backslashreplace").decode()
