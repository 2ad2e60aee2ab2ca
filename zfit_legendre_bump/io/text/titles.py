"""What the title of a column can say. Only a whole title settles a role; a part casts doubt."""

import re

from ..counting import without_tex

_MASS = r"(m|x|e|mass|masse|energy|minv|inv(ariant)?m(ass)?|m(ll|ee|mm|mumu|μμ|jj|gg|yy|γγ|gammagamma|4l))"
_LOW = "(low?|lower|left|min|from|start)"
_HIGH = "(high?|hi|up|upper|right|max|to|end|stop)"
_CENTRE = r"(cent(er|re)s?|mid(dle|points?)?)"
_ROLES = {
    "counts": r"(bin|num|n|nof|numberof|obs|observed|data)?"
    r"(counts?|n|events?|evts?|entries|yield|data|obs|observed|contents?|y|candidates|frequency)(perbin|obs)?",
    "variances": r"(counts?|y|n|bin)?(var|variances?)|sumw2|w2",
    "index": r"|index|idx|i|id|bin|ibin|bin(id|no|number|index)|row|unnamed0",
    "notes": r".*(notes?|comments?|remarks?|labels?|descriptions?)",
    "weights": r".*(weight|wgt).*|(nsig\w*|sig\w*)?sw|w(nominal|total|event|evt|mc)?",
}
_PARTS = {
    "error": r"err|unc|stat|sigma|σ|std|delta|var|w2|\bsq|^(dy|ey|dn)\b",
    "model": r"bkg|\bbg|background|expect|\bexp\b|\bfit|model|pred|\bmc\b|\bsig(nal)?\b|simul|resid",
    "systematic": r"\bsys",
}


def _words(title: str) -> list[str]:
    """The words of a title, in lower case and without TeX and units."""
    text = re.sub(
        r"\[[^]]*\]|\([^)]*eV[^)]*\)|(/|\bper\b)[^/]*eV.*", " ", without_tex(title), flags=re.I
    )
    words = re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z][a-z])", " ", text).lower())
    return [word for word in words if not re.fullmatch("[kmgt]ev|in|of|the", word)]


def is_named(title: str, role: str) -> bool:
    """True if the whole title is a usual name for this role, such as "counts"."""
    return bool(re.fullmatch(_ROLES[role], "".join(_words(title))))


def mentions(title: str, part: str) -> bool:
    """True if any part of the title speaks of an "error", a "model" or a "systematic"."""
    return bool(re.search(_PARTS[part], " ".join(_words(title))))


def is_mass(title: str) -> bool:
    """True if the title names the mass or the centres of the bins, and no error or width."""
    words = _words(title)
    about = (
        "mass" in words
        or (words[:1] == ["m"] and len(words) > 1)
        or bool(re.fullmatch(_MASS, "".join(words)))
    )
    return (
        (about or position_in(title) == "centre")
        and not mentions(title, "error")
        and "width" not in words
    )


def position_in(title: str) -> str | None:
    """Which point of each bin a column holds: low, high, centre, edge; unclear; None if unsaid."""
    words = _words(title)
    if "^" in title.partition("[")[0].partition("(")[0]:  # as in m^min, which is a variable
        return "unclear" if re.search(f"{_LOW}|{_HIGH}", " ".join(words)) else None
    joined = "".join(words)
    filler = rf"(bin|edge|{_MASS})*"
    if re.fullmatch(rf".*{_CENTRE}", joined):
        return "centre"
    for role, pattern in (("low", _LOW), ("high", _HIGH)):
        plain_word = (
            len(words) > 1
            and words[-1] in (role, f"{role}er", "lo", "hi", "upper")
            and re.fullmatch(pattern, words[-1])
        )
        if plain_word or re.fullmatch(
            rf"{filler}{pattern}(bin|edges?|bound|value)*|.*{pattern}edges?{filler}", joined
        ):
            return role
    if re.fullmatch(rf"{filler}edges?", joined):
        return "edge"
    doubtful = any(
        re.fullmatch(rf"{_LOW}|{_HIGH}|.*edges?|.*(low|high)|bound\w*", word) for word in words
    )
    return "unclear" if doubtful else None


def is_note(title: str) -> bool:
    return is_named(title, "notes")


def is_statistical_error(title: str) -> bool:
    return mentions(title, "error") and not mentions(title, "systematic")


def has_role(title: str) -> bool:
    """True if a table of bins could need the column."""
    is_content = is_named(title, "counts") or is_named(title, "variances")
    return is_content or is_mass(title) or position_in(title) is not None
