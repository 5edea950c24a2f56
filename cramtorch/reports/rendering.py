"""Filling in the HTML templates."""

from functools import cache
from typing import Any

import jinja2
from markupsafe import Markup

from cramtorch.estimators.registry import ESTIMATORS
from cramtorch.reports import summary, tables, wording

# The most jobs or runs in one chart.
ROWS_DRAWN = 40


def folded_html(shown: list[summary.Section], title: str, folded: list[summary.Section]) -> str:
    """For a notebook. What is `folded` opens on a click on `title`."""
    return render("notebook.html", shown=shown, title=title, folded=folded)


def render(template: str, **context: Any) -> str:
    return _environment().get_template(template).render(context)


@cache
def _environment() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("cramtorch.reports"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        finalize=lambda value: value if isinstance(value, Markup) else wording.printable(value),
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.globals.update(
        estimators=ESTIMATORS, summary=summary, tables=tables, wording=wording, rows_drawn=ROWS_DRAWN
    )
    return environment
