"""The one import that points up: the plug-in, which is loaded only when zfit is asked for.

Importing zfit takes many seconds and most of a gigabyte, and a search does not need it.
"""

import sys
from typing import Any


def is_from_zfit(thing: Any) -> bool:
    """True for an object of one of zfit's classes. It does not import zfit to find that out."""
    return "zfit" in sys.modules and any(
        kind.__module__.partition(".")[0] == "zfit" for kind in type(thing).__mro__
    )


def plugin() -> Any:
    """The facade of the plug-in, whose first import loads zfit."""
    from .plugin import facade

    return facade
