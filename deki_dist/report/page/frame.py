"""What all pages share. Each is one file with its figures inside and no script, made from a template here."""

import functools
import re
from pathlib import Path
from typing import Any

import jinja2
import numpy as np
from markupsafe import Markup

from deki_dist.files.system.changing import publishing
from deki_dist.store.records import duration

#: Users' text is escaped, so only a template's own tags match.
_SECTION = re.compile(r"<h2>(.*?)</h2>")


def save_page(path: Path, template: str, **values: Any) -> None:
    """`template` is the name before .html.jinja."""
    html = _pages().get_template(f"{template}.html.jinja").render(**values)
    with publishing(path) as scratch:
        scratch.write_text(html, encoding="utf-8", errors="replace")


@functools.cache
def _pages() -> jinja2.Environment:
    pages = jinja2.Environment(loader=jinja2.PackageLoader(__package__ or "", "."), autoescape=True)
    pages.filters |= {"number": _number, "grouped": "{:,}".format, "duration": duration}
    pages.filters["with_links"] = _with_links
    return pages


def _with_links(sections: str) -> Markup:
    """The sections, under a line of links to them."""

    def anchor(heading: str) -> str:
        return "to-" + re.sub(r"\W+", "-", heading.lower())

    links = " ".join(f'<a href="#{anchor(each)}">{each}</a>' for each in _SECTION.findall(sections))
    anchored = _SECTION.sub(lambda found: f'<a id="{anchor(found[1])}"></a>{found[0]}', str(sections))
    return Markup(f"<nav>{links}</nav>{anchored}")


def _number(value: float, digits: int = 5) -> str:
    return "" if np.isnan(value) else f"{value:.{digits}g}".replace("-", "−")
