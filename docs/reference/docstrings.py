"""Prepares docstrings for the reference: adds signatures, links names and fences examples."""

import dataclasses
import inspect
import pkgutil
import re
import textwrap

import griffe

import stochax as sx
from stochax._core.reporting.display import Shown

MADE = (Shown, sx.Notice, sx.optim.LaplaceApproximation)
SHARED = {"Laplace"}  # both a distribution and a variational method
HIDDEN = re.compile("_|self$")
NEEDS_AN_EXTRA = re.compile(r"stochax\._model\.(numpyro|pymc)_")  # private, and not importable here


def public(module=sx):
    """The path of everything public, under both its short and its full name."""
    for name in module.__all__:
        value, path = getattr(module, name), f"{module.__name__}.{name}"
        yield path, path
        if inspect.ismodule(value):
            yield from public(value)
        elif name[0].isupper() and name not in SHARED:
            yield name, path


PATHS = dict(public())


def link(found):
    return f"[{found[0]}][{PATHS[found[1]]}]" if found[1] in PATHS else found[0]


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
        if not obj.docstring or NEEDS_AN_EXTRA.match(obj.path):
            return
        obj.docstring.value = re.sub(r"(?<!`)`([\w.]+)`(?!`)", link, obj.docstring.value)
        if obj.is_module or obj.is_attribute:
            return
        if obj.is_function:  # the signature shows the defaults, and the text says what is taken
            obj.returns = None
            for parameter in obj.parameters:
                parameter.annotation = parameter.default = None
        text = re.sub(r"^>>> .*(\n.+)*", "```pycon\n\\g<0>\n```", obj.docstring.value, flags=re.M)
        shown = not obj.name.startswith("_") and "property" not in obj.labels
        nested = obj.parent.is_function
        obj.docstring.value = (signature(obj.path) if shown and not nested else "") + text
