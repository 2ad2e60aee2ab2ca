"""The public API, and the direction of imports."""

import ast
import inspect
from importlib.util import resolve_name

from samples import ROOT

import zfit_legendre_bump as lb

PACKAGE = ROOT / "zfit_legendre_bump"
# From the bottom up. A module imports its own room and those below.
ROOMS = [
    {"errors", "spectrum", "display", "table", "checkpoint", "parallel"},
    {"solver"},
    {"model"},
    {"inference"},
    {
        "inputs",
        "fitter",
        "toy_runs",
        "provenance",
        "blind_check",
        "hepstats_style",
        "result",
        "scan",
        "search",
        "hunt",
    },
    {"studies"},
    {"io", "plotting"},
    {"plugin"},
    {"cli", "__main__"},
]
# A result's save(), plot() and calculator() load these when they are called, and so do inputs from zfit.
ON_CALL = {"io", "plotting", "plugin"}
ONLY_IN = {
    **dict.fromkeys(("numba", "llvmlite"), "solver"),
    **dict.fromkeys(("zfit", "tensorflow", "hepstats"), "plugin"),
    **dict.fromkeys(("uproot", "yaml", "awkward"), "io"),
    "click": "cli",
}


def imports(path):
    """Each imported module, and whether it is imported at the top of the file."""
    tree, package = ast.parse(path.read_text()), ".".join(path.relative_to(ROOT).parts[:-1])
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from ((alias.name, node in tree.body) for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            module = resolve_name("." * node.level + (node.module or ""), package)
            yield from ((f"{module}.{alias.name}", node in tree.body) for alias in node.names)


def test_imports_point_down():
    level = {room: k for k, rooms in enumerate(ROOMS) for room in rooms}
    for path in set(PACKAGE.rglob("*.py")) - {PACKAGE / "__init__.py"}:
        room = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        for module, at_top in imports(path):
            top, other, *_ = [*module.split("."), ""]
            assert ONLY_IN.get(top, room) == room, (path, module)
            if top == PACKAGE.name and other in level:
                assert level[other] <= level[room] or (other in ON_CALL and not at_top), (
                    path,
                    module,
                )


def public_face():
    """Every name, with the arguments of each call and the attributes of each class."""
    from zfit_legendre_bump import blind_check, hepstats_style, result
    from zfit_legendre_bump.inference import position, trials
    from zfit_legendre_bump.model import plan
    from zfit_legendre_bump.studies import ensembles, validation, wide_model

    def call(name, function):
        parameters = inspect.signature(function).parameters.values()
        return name + str(
            inspect.Signature(
                [
                    p.replace(annotation=p.empty)
                    for p in parameters
                    if p.name != "self" and p.name[0] != "_"
                ]
            )
        )

    returned = [
        result.WindowFit,
        blind_check.Check,
        hepstats_style.HepstatsAnswers,
        position.MassMeasurement,
    ]
    returned += [
        trials.GlobalPValue,
        plan.Plan,
        ensembles.Ensemble,
        validation.Validation,
        wide_model.Projection,
    ]
    results = {*returned, lb.FitResult, lb.Scan, lb.InputError, lb.FitError}
    inner = {
        "of",
        "fractions",
        "quarters",
        "bind",
        "floats",
        "value",
        "parameters",
        "resolution",
        "sigma_at",
        "ABOVE",
        "at",
    }
    inner |= {
        "sizes",
        "variations",
        "varies_signal",
        "floating_yield",
        "has_column",
        "translate",
    }
    for thing in [*(getattr(lb, name) for name in lb.__all__), *returned]:
        yield thing.__name__ if thing in results else call(thing.__name__, thing)
        own = [
            kind
            for kind in getattr(thing, "__mro__", ())
            if kind.__module__.startswith(PACKAGE.name)
        ]
        names = {
            name for kind in own for name in (*vars(kind), *vars(kind).get("__annotations__", ()))
        }
        for name in sorted(
            n
            for n in names
            if not n.startswith("_")
            and (n not in inner or (n == "parameters" and thing in results))
        ):
            member, label = getattr(thing, name, None), f"  .{name}"
            yield call(label, member) if inspect.isfunction(member) else label


def test_public_api_is_pinned():
    """Lines may be added to the file. Changing or removing one breaks users' programs."""
    assert list(public_face()) == (ROOT / "tests" / "public_api.txt").read_text().splitlines()
