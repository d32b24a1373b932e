"""Import an optional package when a feature needs it."""

import importlib
from typing import Any

_NAMES = {"arviz": "ArviZ", "numpyro": "NumPyro", "pymc": "PyMC"}


def optional(module: str, feature: str) -> Any:
    package = module.partition(".")[0]
    try:
        importlib.import_module(package)
        return importlib.import_module(module)
    except ImportError as error:
        extra = "plot" if package == "matplotlib" else package
        raise ImportError(
            f"{feature} needs {_NAMES.get(package, package)}, which is the extra [{extra}]. Run: "
            f"pip install {package}"
        ) from error
