"""The public API, and the direction of imports."""

import ast
import inspect
import re
from graphlib import TopologicalSorter
from importlib.util import resolve_name

from samples import ROOT

import zfit_legendre_bump as lb
from zfit_legendre_bump.model.plan import Plan
from zfit_legendre_bump.results.background_fit import BackgroundFit
from zfit_legendre_bump.results.check import Check
from zfit_legendre_bump.results.fit import WindowFit
from zfit_legendre_bump.results.global_pvalue import GlobalPValue
from zfit_legendre_bump.results.hepstats_answers import HepstatsAnswers
from zfit_legendre_bump.results.impacts import Impacts
from zfit_legendre_bump.results.mass_measurement import MassMeasurement
from zfit_legendre_bump.results.review import Review
from zfit_legendre_bump.results.validation import Validation
from zfit_legendre_bump.studies.ensembles import Ensemble
from zfit_legendre_bump.studies.wide_model import Projection

PACKAGE = ROOT / "zfit_legendre_bump"
# From the bottom up. A module imports its own room and those below.
ROOMS = "errors spectrum zfit_objects execution io plotting solver model curve inference toys"
ROOMS = [*ROOMS.split(), "results", "search", "plugin", "studies", "cli", "__main__"]
THE_ONE_UPWARD_IMPORT = ("zfit_objects", "plugin.facade")
ONLY_IN = {
    **dict.fromkeys(("numba", "llvmlite"), "solver.compiler"),
    **dict.fromkeys(("zfit", "tensorflow", "hepstats"), "plugin"),
    **dict.fromkeys(("uproot", "yaml", "awkward"), "io"),
    "click": "cli",
}
MODULES = {
    ".".join(path.relative_to(PACKAGE).with_suffix("").parts).removesuffix(".__init__"): path
    for path in PACKAGE.rglob("*.py")
    if path != PACKAGE / "__init__.py"
}


def imports(path):
    """Every import in a file, wherever it stands; ours without the package's name."""
    package = ".".join(path.relative_to(ROOT).parts[:-1])
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            source = resolve_name("." * node.level + (node.module or ""), package)
            for alias in node.names:
                whole = f"{source}.{alias.name}".removeprefix(f"{PACKAGE.name}.")
                yield whole if whole in MODULES else whole.rpartition(".")[0]


def test_imports_point_down_and_form_no_circle():
    graph, upward = {name: set() for name in MODULES}, set()
    for name, path in MODULES.items():
        for other in imports(path):
            assert name.startswith(ONLY_IN.get(other.partition(".")[0], "")), (name, other)
            if other in MODULES:
                rooms = [ROOMS.index(module.partition(".")[0]) for module in (name, other)]
                upward.add((name, other)) if rooms[1] > rooms[0] else graph[name].add(other)
    assert upward == {THE_ONE_UPWARD_IMPORT}
    TopologicalSorter(graph).prepare()


def test_every_room_has_its_tests():
    rooms = {name.partition(".")[0] for name in MODULES if "." in name}
    assert all(any((ROOT / "tests" / room).glob("test_*.py")) for room in rooms)
    assert len(list(PACKAGE.glob("[!_]*.py"))) <= 4


RETURNED = [WindowFit, Check, HepstatsAnswers, MassMeasurement, GlobalPValue, Plan]
RETURNED += [Ensemble, Validation, Projection, Impacts, BackgroundFit, Review]
RESULTS = {*RETURNED, lb.FitResult, lb.Scan, lb.InputError, lb.FitError}
# What the rooms ask of each other's classes.
INNER = [
    "of",
    "fractions",
    "quarters",
    "bind",
    "floats",
    "follows_window",
    "value",
    "parameters",
    "resolution",
    "sigma_at",
    "ABOVE",
    "at",
    "effects",
    "variations",
    "floating_yield",
    "has_column",
    "is_free",
    "translate",
    "hs3",
    "hs3_type",
]


def public_face():
    """Every name, and the attributes of each class: its label, itself, and whether users call it."""
    for thing in [*(getattr(lb, name) for name in lb.__all__), *RETURNED]:
        yield thing.__name__, thing, thing not in RESULTS
        own = [k for k in getattr(thing, "__mro__", ()) if k.__module__.startswith(PACKAGE.name)]
        names = {name for k in own for name in (*vars(k), *vars(k).get("__annotations__", ()))}
        for name in sorted(name for name in names if not name.startswith("_")):
            if name not in INNER or (name == "parameters" and thing in RESULTS):
                member = getattr(thing, name, None)
                yield f"  .{name}", member, inspect.isfunction(member)


def arguments(function):
    given = inspect.signature(function).parameters.values()
    return [p.replace(annotation=p.empty) for p in given if p.name != "self" and p.name[0] != "_"]


def test_every_argument_is_documented():
    for label, thing, called in public_face():
        text = inspect.getdoc(thing) or ""
        assert text or not called, label
        described = " ".join(re.findall(r"^(\S.*) : ", text.partition("Parameters\n---")[2], re.M))
        for argument in arguments(thing) if called else ():
            assert argument.name in (*re.findall(r"\w+", described), "args", "kwargs"), label


def test_every_function_says_what_it_returns():
    silent = []
    for _, thing, _ in public_face():
        if not inspect.isfunction(thing):
            continue
        returns_something = inspect.signature(thing).return_annotation not in (None, "None")
        if returns_something and "\nReturns\n-------\n" not in (inspect.getdoc(thing) or ""):
            silent.append(f"{thing.__module__}.{thing.__qualname__}")
    assert not silent, "No Returns section in:\n" + "\n".join(dict.fromkeys(silent))


def test_public_api_is_pinned():
    """Lines may be added to the file. Changing or removing one breaks users' programs."""
    lines = [
        label + str(inspect.Signature(arguments(thing)) if called else "")
        for label, thing, called in public_face()
    ]
    assert lines == (ROOT / "tests" / "public_api.txt").read_text().splitlines()
