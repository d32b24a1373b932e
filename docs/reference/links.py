"""A hook for MkDocs: each name of stochax in a page's inline code links to its reference entry.

A name that the reference lacks gives a warning, which fails the build.
"""

import re

OWNERS = {"sx": "stochax", "fit": "stochax.mcmc.Fit"}
FIT_METHODS = "derive|extend|loo|map|save|summary|to_arviz|to_pandas|tuned"
NAME = re.compile(
    r"```.*?```|\[`[^`]*`\]"  # code blocks and links stay as they are
    rf"|`(sx(?:\.\w+)+|fit\.(?:{FIT_METHODS}))(?:\([^`]*\))?`|`[^`]*`",
    re.DOTALL,
)


def link(found):
    if not found[1]:
        return found[0]
    owner, _, rest = found[1].partition(".")
    return f"[{found[0]}][{OWNERS[owner]}.{rest}]"


def on_page_markdown(markdown, **_):
    return NAME.sub(link, markdown)
