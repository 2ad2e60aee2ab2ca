"""The one import that points up: the plug-in, which is loaded only when zfit is asked for.

Importing zfit takes many seconds and most of a gigabyte, and a search does not need it.
"""

import sys
from typing import Any


def is_from_zfit(thing: Any) -> bool:
    """Without importing zfit: if it has not been imported, nothing can come from it."""
    return "zfit" in sys.modules and any(
        kind.__module__.partition(".")[0] == "zfit" for kind in type(thing).__mro__
    )


def plugin() -> Any:
    from .plugin import facade

    return facade
