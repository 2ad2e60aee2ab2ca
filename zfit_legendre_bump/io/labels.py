"""Titles of axes, which may hold a unit, and be written in ROOT's TLatex."""

import re
import unicodedata

_UNIT_AT_END = re.compile(r"(.*\S)\s*(?:\[([^\[\]]+)\]|\(([kMGT]?eV[^()]*)\))\s*")
_FONT = re.compile(r"#(?:it|bf|rm|font\[\d+\])\{([^{}]*)\}")
_GREEK = (
    "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma tau "
    "upsilon phi chi psi omega"
)
_ACCENTS = {"bar": "\u0304", "overline": "\u0304", "hat": "\u0302", "tilde": "\u0303"}
_ACCENTS |= {"vec": "\u20d7", "dot": "\u0307", "ddot": "\u0308", "check": "\u030c"}
_ACCENTED = re.compile(rf"[#\\]({'|'.join(_ACCENTS)})\{{([^{{}}]*)\}}")
_RAISED = str.maketrans("0123456789+-", "⁰¹²³⁴⁵⁶⁷⁸⁹⁺⁻")


def _symbols() -> dict[str, str]:
    """The Unicode character for each command of TLatex that is understood."""
    symbols = {"pm": "±", "mp": "∓", "times": "×", "rightarrow": "→", "sqrt": "√", "ell": "ℓ"}
    symbols |= {"leftarrow": "←", "infty": "∞", "approx": "≈", "geq": "≥", "leq": "≤", "prime": "′"}
    for name in _GREEK.split():
        letter = unicodedata.lookup(f"GREEK SMALL LETTER {name.replace('lambda', 'lamda')}")
        symbols[name] = letter
        symbols[name.capitalize()] = letter.upper()
    return symbols


_SYMBOLS = _symbols()
_COMMAND = re.compile(rf"[#\\]({'|'.join(_SYMBOLS)})")


def name_and_unit(title: str) -> tuple[str, str]:
    """The title without its unit, and the unit, which is empty unless it ends the title in brackets."""
    match = _UNIT_AT_END.fullmatch(title)
    return (match[1], match[2] or match[3]) if match else (title, "")


def as_latex(title: str) -> str:
    """The title with each word that has TLatex in it made a formula. One that has LaTeX stays as it is."""
    if "$" in title:
        return title

    def formula(word: re.Match[str]) -> str:
        """The word as a formula of LaTeX if it has TLatex in it, and else as it is."""
        if not (_COMMAND.search(word[0]) or re.search(r"[_^]\{|#[a-z]+\{", word[0])):
            return word[0]
        spaced = re.sub(rf"{_COMMAND.pattern}(?=[A-Za-z])", r"#\1 ", word[0])
        return "$" + spaced.replace("#", "\\") + "$"

    return re.sub(r"(?:\{[^{}]*\}|\S)+", formula, _FONT.sub(r"\1", title))


def as_plain_text(title: str) -> str:
    """The title with Unicode for the symbols of TLatex and LaTeX, so that it needs no formula."""
    marks = _COMMAND, _FONT, _ACCENTED, r"[_^]\{.*\}"
    if not any(re.search(mark, title) for mark in marks):
        return title
    text = _COMMAND.sub(lambda match: _SYMBOLS[match[1]], _FONT.sub(r"\1", title))
    text = _ACCENTED.sub(lambda match: match[2] + _ACCENTS[match[1]], text)
    text = re.sub(r"\^\{([\d+-]+)\}", lambda match: match[1].translate(_RAISED), text)
    return re.sub(r"(?<=[_^√])\{([^{}]*)\}", r"\1", text).replace("$", "")
