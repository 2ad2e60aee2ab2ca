"""Selections in the language of ROOT's TTree::Draw. They are interpreted, never executed.

formulate cannot parse bit masks, shifts, hexadecimal numbers or `?:`, which cuts on trees use.
Where TTree::Draw and C++ read a text differently, it is refused.
"""

import math
import operator
import re
from collections.abc import Callable, Container, Mapping, Sequence
from difflib import get_close_matches
from typing import Any, NamedTuple

import numpy as np

from ..errors import InputError
from .lists import UNEQUAL, at_fixed_index, at_indices, for_any, outer_size, over_list

LONGEST = 2000
MOST_EXPANDED = 50_000
DEEPEST = 50
NEEDED = "needed$"  # among the arrays: where the term in hand can change the result
Arrays = Mapping[str, Any]
Term = Callable[[Arrays], Any]

_TOKEN = re.compile(
    r"""\s*(?: (?P<number> 0[xX][0-9a-fA-F]+ | 0[bB][01]+ | (?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)? )[fuUlL]*
    | (?P<size> @[\w.]+\.size\(\) | [\w.]+@\.size\(\) )
    | (?P<name> `[^`]+` | [^\W\d]\w*(?:(?:\.|::)\w+)*\$? )
    | (?P<symbol> &&|\|\||<<|>>|[<>=!]=|\*\*|\S ) )""",
    re.VERBOSE,
)


def _typed(values: Any, kind: Any) -> Any:
    """The values as this kind of number, be they NumPy's or awkward's."""
    if isinstance(values, np.ndarray | np.generic):
        return values.astype(kind)
    import awkward as ak

    return ak.values_astype(values, kind)


def _on_reals(function: Callable[..., Any]) -> Callable[..., Any]:
    """The function in double precision, as in ROOT, so unsigned and small integers do not wrap around."""
    return lambda *values: function(*(_typed(value, float) for value in values))


def _on_integers(function: Callable[..., Any]) -> Callable[..., Any]:
    """The function with its arguments made 64-bit integers."""
    return lambda *values: function(*(_typed(value, np.int64) for value in values))


def _logarithm(function: Callable[..., Any]) -> Callable[..., Any]:
    """This logarithm as TTree::Draw has it, which is 0 at and below 0."""
    return lambda x: function(np.maximum(x, 1.0 * (x <= 0)))  # 0 where it does not exist


def _arc(function: Callable[..., Any]) -> Callable[..., Any]:
    """This inverse sine or cosine as TTree::Draw has it, which is 0 beyond ±1."""
    return lambda x: np.where(np.abs(x) > 1, 0.0, function(x))


def _quotient(a: Any, b: Any) -> Any:
    """a / b, which is 0 where b is, as in ROOT."""
    quotient = a / b
    return np.where(np.isfinite(quotient) | (b != 0), quotient, 0.0)


def _remainder(a: Any, b: Any) -> Any:
    """a % b with the sign of a, as in C++. A b of 0 is refused."""
    if np.any(b == 0):
        raise ValueError("it takes a remainder by 0, at which ROOT crashes. Write a % max(b, 1)")
    return np.fmod(a, b)


def _chosen(test: Any, one: Any, other: Any) -> Any:
    """The value of test ? one : other."""
    return np.where(test != 0, one, other)


_COMPARISONS = {"<": np.less, "<=": np.less_equal, ">": np.greater, ">=": np.greater_equal}
_COMPARISONS |= {"==": np.equal, "!=": np.not_equal}
# How tightly an operator binds, from the loosest on.
_OR, _AND, _NOT, _BIT_OR, _BIT_AND, _COMPARE, _SHIFT, _SUM, _PRODUCT, _SIGN, _POWER = range(1, 12)
# Each operator's level, and what it does.
_BINARY: dict[str, tuple[int, Callable[..., Any]]] = {
    **dict.fromkeys(("||", "or"), (_OR, np.logical_or)),
    **dict.fromkeys(("&&", "and"), (_AND, np.logical_and)),
    "|": (_BIT_OR, _on_integers(np.bitwise_or)),
    "&": (_BIT_AND, _on_integers(np.bitwise_and)),
    **{symbol: (_COMPARE, _on_reals(test)) for symbol, test in _COMPARISONS.items()},
    "<<": (_SHIFT, _on_integers(np.left_shift)),
    ">>": (_SHIFT, _on_integers(np.right_shift)),
    "+": (_SUM, _on_reals(np.add)),
    "-": (_SUM, _on_reals(np.subtract)),
    "*": (_PRODUCT, _on_reals(np.multiply)),
    "/": (_PRODUCT, _on_reals(_quotient)),
    "%": (_PRODUCT, _on_integers(_remainder)),
    **dict.fromkeys(("^", "**"), (_POWER, _on_reals(np.power))),
}
_UNARY: dict[str, tuple[int, Callable[..., Any]]] = {
    "-": (_SIGN, _on_reals(np.negative)),
    "+": (_SIGN, _on_reals(np.positive)),
    "!": (_SIGN, np.logical_not),
    "not": (_NOT, np.logical_not),
    "~": (_SIGN, np.invert),
}
# By their names in lower case and without TMath:: or std::; each with its number of arguments.
_FUNCTIONS: dict[str, tuple[int, Callable[..., Any]]] = {
    **{
        n: (1, getattr(np, n)) for n in ("abs", "fabs", "exp", "floor", "ceil", "sin", "cos", "tan")
    },
    **{n: (1, getattr(np, n)) for n in ("asin", "acos", "atan", "sinh", "cosh", "tanh")},
    **{n: (1, getattr(np, n)) for n in ("sqrt", "log", "log10", "isnan")},
    "int": (1, np.trunc),
    **{n: (2, getattr(np, n)) for n in ("atan2", "hypot", "pow", "power")},
    # As C++ writes them, since that decides what becomes of a NaN.
    "min": (2, lambda a, b: np.where(b < a, b, a)),
    "max": (2, lambda a, b: np.where(a < b, b, a)),
    "pi": (0, lambda: np.float64(math.pi)),
    **{f"{n}$": (1, over_list(n)) for n in ("sum", "min", "max")},
    "length$": (1, over_list("count")),
}
# By their whole names. Without TMath::, TTree::Draw has its own, which give a number also outside
# their domain.
_PECULIAR: dict[str, Callable[..., Any]] = {
    "tmath::min": lambda a, b: np.where(a <= b, a, b),
    "tmath::max": lambda a, b: np.where(a >= b, a, b),
    "exp": lambda x: np.where(x < -700, 0.0, np.exp(np.minimum(x, 700))),
    "sqrt": lambda x: np.sqrt(np.abs(x)),
    "log": _logarithm(np.log),
    "log10": _logarithm(np.log10),
    "asin": _arc(np.asin),
    "acos": _arc(np.acos),
}
_CONSTANTS = {"true": 1.0, "True": 1.0, "kTRUE": 1.0, "false": 0.0, "False": 0.0, "kFALSE": 0.0}


def built_ins(first_entry: int, entries: int) -> dict[str, Any]:
    """The names that an expression may use, unless a branch has the same."""
    return {"pi": np.float64(math.pi), "Entry$": np.arange(first_entry, first_entry + entries)}


def _applied(function: Callable[..., Any], *terms: Term) -> Term:
    """The term that applies the function to the values of these terms."""
    return lambda arrays: function(*(term(arrays) for term in terms))


def _needed(arrays: Arrays) -> Any:
    """Where the term in hand can change the result, which by default is everywhere."""
    return arrays.get(NEEDED, True)


def _lazily(level: int, left: Term, right: Term) -> Term:
    """&& or ||, whose right side is needed only where the left leaves the answer open."""

    def evaluate(arrays: Arrays) -> Any:
        first = left(arrays) != 0
        is_open = first if level == _AND else np.logical_not(first)
        second = right({**arrays, NEEDED: np.logical_and(_needed(arrays), is_open)})
        return (np.logical_and if level == _AND else np.logical_or)(first, second)

    return evaluate


def _by_entry(term: Term) -> Term:
    """The term for the inside of Sum$ and its kin: needed for all of an entry if for any of it."""
    return lambda arrays: term({**arrays, NEEDED: for_any(_needed(arrays))})


class _Token(NamedTuple):
    kind: str  # the name of its group in _TOKEN, or "end"
    text: str


def _level_of(symbol: str) -> int:
    """How tightly a binary operator binds; 0 if the symbol is none."""
    level, _ = _BINARY.get(symbol, (0, None))
    return level


def _check_one_order(before: str, symbol: str, after: str) -> None:
    """Refuse neighbouring operators that ROOT and C++ would apply in different orders."""
    level = _level_of(symbol)
    same_level = _level_of(before) == level
    is_range = same_level and before[0] == symbol[0] in "<>"  # as in a < m <= b
    if level == _COMPARE and _level_of(before) == _SHIFT:
        other = before
    elif level == _COMPARE and _level_of(after) == _SHIFT:
        other = after
    elif same_level and (level == _POWER or before == "%" or (level == _COMPARE and not is_range)):
        other = before
    else:
        return
    raise ValueError(f"{symbol} and {other} can be read in two orders. Add parentheses")


class Expression:
    """A formula of branches. `branches` names those that it needs."""

    def __init__(self, text: str, aliases: Mapping[str, str] | None = None) -> None:
        """aliases are formulas that have names, as a tree may hold them."""
        self.text = text
        self.looks_up = False  # it has an index that may lie outside its list
        self._aliases = dict(aliases or {})
        self._size = len(text)  # with the aliases written out
        self.branches = set[str]()
        self._masks: list[Term] = []  # the terms that test bits
        self._elements = 0  # how many [...] have been read
        try:
            if len(text) > LONGEST:
                raise ValueError(f"it is over {LONGEST} characters")
            matches = _TOKEN.finditer(text.replace("\\\n", " "))
            tokens = [
                _Token(str(match.lastgroup), match[str(match.lastgroup)]) for match in matches
            ]
            self._tokens = [_Token("end", ""), *reversed(tokens)]  # the next one is the last
            self._evaluate = self._conditional(0)
            self._expect("")
        except (ValueError, OverflowError, RecursionError) as error:
            raise InputError(f"Cannot read the cut {text[:200]!r}: {error}.") from error

    def _takes(self, symbol: str) -> bool:
        """True if the next token is this symbol, which is then consumed."""
        if self._tokens[-1].text != symbol:
            return False
        self._tokens.pop()
        return True

    def _expect(self, symbol: str) -> None:
        """Consume this symbol, or refuse the text. An empty symbol stands for its end."""
        if not self._takes(symbol):
            token = self._tokens[-1].text
            hint = ". To compare, write ==" if token == "=" else ""
            raise ValueError(
                f"{token!r} is not arithmetic here{hint}" if token else f"{symbol!r} is missing"
            )

    def _conditional(self, depth: int) -> Term:
        """A whole expression, with any test ? one : other."""
        term, _ = self._binary(0, depth)
        if not self._takes("?"):
            return term
        elements = self._elements
        one = self._conditional(depth + 1)
        self._expect(":")
        other = self._conditional(depth + 1)
        if self._elements > elements:
            raise ValueError(
                "ROOT and C++ treat an x[i] after ? differently where it is missing. Use Sum$ or Max$"
            )
        return _applied(_chosen, term, one, other)

    def _binary(self, least: int, depth: int) -> tuple[Term, str]:
        """All that binds tighter than least, and its last operator outside parentheses."""
        if depth > DEEPEST:
            raise ValueError(f"it is nested more than {DEEPEST} deep")
        left = self._operand(depth)
        last = ""
        middle = None
        while _level_of(symbol := self._tokens[-1].text) > least:
            self._tokens.pop()
            level, function = _BINARY[symbol]
            right, inner = self._binary(level, depth + 1)
            _check_one_order(last, symbol, inner)
            if _level_of(last) == level == _COMPARE and middle:  # a < m < b, which ROOT misreads
                left = _applied(np.logical_and, left, _applied(function, middle, right))
            elif level in (_AND, _OR) and self.looks_up:
                left = _lazily(level, left, right)
            else:
                left = _applied(function, left, right)
            if symbol in ("&", "|"):
                self._masks.append(left)
            last = symbol
            middle = right
        return left, last

    def _operand(self, depth: int) -> Term:
        """A number, a branch, a call, or an expression after a sign or in parentheses."""
        kind, word = self._tokens[-1]
        if kind == "end":
            raise ValueError("it ends too early")
        self._tokens.pop()
        if word in _UNARY:
            level, function = _UNARY[word]
            term, last = self._binary(level, depth + 1)
            if word == "!" and last:
                raise ValueError(f"! and {last} can be read in two orders. Add parentheses")
            return _applied(function, term)
        if word == "(":
            term = self._conditional(depth + 1)
            self._expect(")")
            return term
        if kind == "number" or word in _CONSTANTS:
            number = _number(word)
            return lambda _: number
        if kind == "size":
            return _applied(outer_size, self._named(word.removesuffix(".size()").strip("@")))
        if kind != "name":
            raise ValueError(f"{word!r} is not arithmetic here")
        if self._takes("("):
            return self._call(word, depth + 1)
        term = self._named(word.strip("`"))
        is_inner = False
        while self._takes("["):
            term = self._element(term, is_inner, depth + 1)
            is_inner = True
        return term

    def _named(self, name: str) -> Term:
        """A branch, or an alias."""
        if name not in self._aliases:
            self.branches.add(name)
            return operator.itemgetter(name)
        others = {other: text for other, text in self._aliases.items() if other != name}
        alias = Expression(self._aliases[name], others)
        self._size += alias._size
        if self._size > MOST_EXPANDED:
            raise ValueError(f"with its aliases it is over {MOST_EXPANDED:,} characters")
        self.branches |= alias.branches
        self.looks_up |= alias.looks_up
        self._elements += alias._elements
        if alias._evaluate in alias._masks:
            self._masks.append(alias._evaluate)
        return alias._evaluate

    def _element(self, lists: Term, is_inner: bool, depth: int) -> Term:
        """The term for an element of the lists, read from after its [ to its ]."""
        self._elements += 1
        kind, word = self._tokens[-1]
        is_constant = kind == "number" and self._tokens[-2].text == "]"
        if not is_constant and (kind == "number" or word in ("-", "+")):
            raise ValueError(
                "ROOT misreads an index that begins with a number or a sign and goes on. "
                "Write x[k + 1], or x[Length$(x) - 1] for the last"
            )
        index = self._conditional(depth)
        self._expect("]")
        if is_constant and not is_inner:
            return _applied(at_fixed_index, lists, index)
        self.looks_up = True
        return _applied(at_indices, lists, index, _needed)

    def _call(self, word: str, depth: int) -> Term:
        """The term for a call of this function, read from after its ( to its )."""
        if (name := re.sub("^(TMath::|std::|np.)", "", word).lower()) not in _FUNCTIONS:
            raise ValueError(f"{word!r} is not arithmetic or one of {', '.join(_FUNCTIONS)}")
        count, function = _FUNCTIONS[name]
        terms = []
        for k in range(count):
            if k:
                self._expect(",")
            terms.append(self._conditional(depth))
        self._expect(")")
        if name.endswith("$"):
            terms = list(map(_by_entry, terms))
        return _applied(_on_reals(_PECULIAR.get(word.lower(), function)), *terms)

    def needs(self, known: Container[str]) -> set[str]:
        """The branches to read, given those that there are."""
        return {name for name in self.branches if name in known or name not in built_ins(0, 0)}

    def passed(self, arrays: Arrays) -> Any:
        """Which events pass it as a cut. A value other than 0 and 1, a weight to ROOT, is refused."""
        values = self(arrays)
        if self._evaluate not in self._masks and np.any((values != 0) & (values != 1)):
            raise InputError(
                f"The cut {self.text!r} is not a condition, so ROOT would weight the events by it. "
                "Give it as --weights or weights=, or make it a condition with != 0."
            )
        return values != 0

    def __call__(self, arrays: Arrays) -> Any:
        """Its value for each event, given the arrays of its branches."""
        try:
            with np.errstate(all="ignore"):
                return self._evaluate(arrays)
        except (TypeError, ValueError, IndexError, RecursionError) as error:
            reason = UNEQUAL if "broadcast" in str(error) else str(error).splitlines()[0]
            raise InputError(
                f"The cut {self.text!r} does not suit its branches: {reason}."
            ) from error


def _number(word: str) -> np.generic:
    """The value of a literal or a named constant. A whole number is kept as an integer."""
    if word[:2].lower() in ("0x", "0b") or (word.isdecimal() and len(word) < 20):
        return np.uint64(int(word, 10 if word.isdecimal() else 0))  # a mask keeps every bit
    return np.float64(_CONSTANTS.get(word, word))


def check_known(name: str, held: Sequence[str], kind: str) -> None:
    """Refuse a name that is not among those held, and suggest the nearest."""
    if name not in held:
        nearest = get_close_matches(name, held, n=1, cutoff=0.5)
        hint = f" Did you mean {nearest[0]!r}?" if nearest else ""
        raise InputError(
            f"{name!r} is not arithmetic or a {kind}.{hint} There are: {', '.join(held[:60])}."
        )
