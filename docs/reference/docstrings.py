"""Prepares docstrings for the reference: each gains its signature, and its examples a fence."""

import dataclasses
import inspect
import pkgutil
import re
import textwrap

import griffe

import stochax as sx
from stochax._core.reporting.display import Shown

MADE = (Shown, sx.Notice, sx.optim.LaplaceApproximation)
HIDDEN = re.compile("_|self$")


def signature(path):
    """How to call a function or a method record, without types. Only stochax makes results."""
    value = pkgutil.resolve_name(path)
    if inspect.isclass(value) and (issubclass(value, MADE) or not dataclasses.is_dataclass(value)):
        return ""
    given = inspect.signature(value).parameters.values()
    bare = [x.replace(annotation=x.empty) for x in given if not HIDDEN.match(x.name)]
    call = f"{path.rpartition('.')[2]}{inspect.Signature(bare)}"
    return f"```python\n{textwrap.fill(call, 80, subsequent_indent='    ')}\n```\n\n"


class Docstrings(griffe.Extension):
    def on_instance(self, *, obj, **_):
        if not obj.docstring or obj.is_module or obj.is_attribute:
            return
        text = re.sub(r"^>>> .*(\n.+)*", "```pycon\n\\g<0>\n```", obj.docstring.value, flags=re.M)
        public = not obj.name.startswith("_") and "property" not in obj.labels
        nested = obj.parent.is_function
        obj.docstring.value = (signature(obj.path) if public and not nested else "") + text
