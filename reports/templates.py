"""Fill in a page's template. Every value is escaped, so users' text stays text."""

import json
from functools import cache
from importlib import resources
from typing import Any

import jinja2

from ..common.charts import Chart


def render(template: str, **values: Any) -> bytes:
    """One of this folder's HTML files, with the style sheet as `style`."""
    page = _environment().get_template(template).render(style=_asset("report.css"), **values)
    return page.encode(errors="replace")


def _asset(name: str) -> str:
    return (resources.files(__package__) / name).read_text(encoding="utf-8")


def _figure(value: float | None) -> str:
    from .tables import figure

    return figure(value)


def _interval(figures: dict[str, Any] | None, name: str) -> str:
    from .tables import interval

    return interval(figures, name)


def _picture(chart: Chart) -> str:
    from .drawing import data_uri

    return data_uri(chart)


@cache
def _environment() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.FunctionLoader(_asset),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {
        "figure": _figure,
        "interval": _interval,
        "count": lambda value: "-" if value is None else f"{value:,}",
        "megabytes": lambda value: "-" if value is None else f"{value / 1e6:,.2f}",
        "setting": lambda value: "none" if value is None else json.dumps(value, ensure_ascii=False),
        "picture": _picture,
        "zip": zip,
    }
    return environment
