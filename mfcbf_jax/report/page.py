"""A self-contained HTML page. Every string is escaped, so file and column names stay text."""

import base64
import io
from collections.abc import Sequence
from dataclasses import dataclass
from importlib import resources

import jinja2
from matplotlib.figure import Figure


@dataclass(frozen=True)
class Grid:
    header: Sequence[str]  # empty for none
    rows: Sequence[Sequence[object]]


@dataclass(frozen=True)
class Headline:
    """A few large figures, each a (label, value) pair."""

    items: Sequence[tuple[str, str]]


@dataclass(frozen=True)
class Bullets:
    items: Sequence[str]
    warning: bool = False


@dataclass(frozen=True)
class Code:
    text: str


Block = str | Grid | Headline | Bullets | Code | Figure


@dataclass(frozen=True)
class Section:
    title: str
    blocks: Sequence[Block]  # a string is a paragraph


def render_page(title: str, sections: Sequence[Section]) -> str:
    environment = jinja2.Environment(autoescape=True, trim_blocks=True, lstrip_blocks=True)
    environment.filters["png"] = _png
    template = (resources.files(__package__) / "page.html").read_text(encoding="utf-8")
    return environment.from_string(template).render(title=title, sections=sections)


def _png(figure: Figure) -> str:
    picture = io.BytesIO()
    figure.savefig(picture, format="png", dpi=max(130, 600 / figure.get_figwidth()))
    return base64.b64encode(picture.getvalue()).decode()
