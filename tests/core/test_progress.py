import io
import sys
import types

import pytest

from stochax._core.reporting.table import to_precision
from stochax._core.running import progress


class Terminal(io.StringIO):
    def isatty(self):
        return True


def shown(monkeypatch, stream, wanted):
    monkeypatch.setattr(sys, "stderr", stream)
    monkeypatch.setattr(progress, "_BAR_DELAY", 0)
    with progress.Progress(wanted) as bar:
        bar.start("sampling", 1000, "draws")
        for _ in range(100):
            bar.advance(10)
    return stream.getvalue()


def test_a_terminal_gets_a_bar_unless_it_is_refused(monkeypatch):
    assert "\rsampling:" in shown(monkeypatch, Terminal(), None)
    assert shown(monkeypatch, Terminal(), False) == ""


def test_a_log_gets_nothing_or_plain_lines(monkeypatch):
    assert shown(monkeypatch, io.StringIO(), None) == ""
    assert shown(monkeypatch, io.StringIO(), True) == "sampling: 1,000 of 1,000 draws\n"


def test_a_notebook_without_widgets_gets_a_text_bar(monkeypatch):
    shell = types.SimpleNamespace(kernel=object())
    monkeypatch.setitem(sys.modules, "IPython", types.SimpleNamespace(get_ipython=lambda: shell))
    monkeypatch.setitem(sys.modules, "ipywidgets", None)
    assert "\rsampling:" in shown(monkeypatch, io.StringIO(), None)


@pytest.mark.parametrize(
    ("value", "uncertainty", "text"),
    [
        (4.3567, 3.3, "4.4"),
        (0.99962, 0.001, "0.9996"),
        (-0.001, 1, "0.0"),
        (123456.7, 500, "123457"),
        (1.2341e-9, 2e-11, "1.234e-09"),
        (3.21e12, 1e11, "3.21e+12"),
        (2.5, 0, "2.5"),
        (float("nan"), 1, "nan"),
    ],
)
def test_numbers_show_the_digits_that_matter(value, uncertainty, text):
    assert to_precision(value, uncertainty) == text
