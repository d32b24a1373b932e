"""Hooks for MkDocs, which link pages to the reference and fit their tables to a phone."""

import itertools
import re

OWNERS = {"sx": "stochax", "fit": "stochax.mcmc.Fit"}
FIT_METHODS = "derive|extend|inverse_mass_matrix|loo|map|observable|save|step_size|summary|"
FIT_METHODS += "to_arviz|to_pandas|tuned"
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
    """Link each name of stochax in inline code. One that the reference lacks fails the build."""
    return NAME.sub(link, markdown)


def labelled(table):
    headers = re.findall(r"<th>(.*?)</th>", table[0])
    if len(headers) != 3:
        return table[0]
    labels = itertools.cycle(re.sub("<.*?>", "", header) for header in headers)
    return re.sub("<td>", lambda _: f'<td data-label="{next(labels)}">', table[0])


def on_page_content(html, **_):
    """Give each cell of a three-column table its header, so that a narrow screen can stack them."""
    return re.sub("<table>.*?</table>", labelled, html, flags=re.DOTALL)
