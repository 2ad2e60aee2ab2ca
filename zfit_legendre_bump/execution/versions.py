"""The versions of the software, which every saved result records."""

from collections.abc import Mapping
from contextlib import suppress
from functools import cache
from importlib import metadata

from .. import __version__

PACKAGE = "zfit-legendre-bump"
DEPENDENCIES = ("numpy", "scipy", "numba", "iminuit", "zfit", "hepstats", "tensorflow")


@cache
def _of_dependencies() -> dict[str, str]:
    """From their metadata, since importing zfit takes many seconds. One without any is left out."""
    installed = {}
    for name in DEPENDENCIES:
        with suppress(metadata.PackageNotFoundError):
            installed[name] = metadata.version(name)
    return installed


def versions() -> dict[str, str]:
    """The version of this package and of each main dependency, by name."""
    # Our own metadata is stale in an editable install.
    return {PACKAGE: __version__} | _of_dependencies()


def versions_text(recorded: Mapping[str, str]) -> str:
    """One line, such as "zfit-legendre-bump 1.0.0 (numpy 2.3.5, scipy 1.17.1)"."""
    others = ", ".join(f"{name} {number}" for name, number in recorded.items() if name != PACKAGE)
    text = f"{PACKAGE} {recorded[PACKAGE]}" + (f" ({others})" if others else "")
    return " ".join(text.split())  # a line break from a stored file would end a comment
