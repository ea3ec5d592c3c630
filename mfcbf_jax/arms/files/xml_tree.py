"""A robot's XML, within limits."""

from pathlib import Path
from xml.etree.ElementTree import Element, TreeBuilder
from xml.parsers import expat

from mfcbf_jax.errors import InputError

MAX_BYTES, MAX_DEPTH = 10_000_000, 200


def read_xml(path: Path) -> Element:
    """Without namespaces, as ROS reads it: published files use prefixes that they never declare."""
    with path.open("rb") as file:
        if len(text := file.read(MAX_BYTES + 1)) > MAX_BYTES:
            raise InputError(f"it is larger than {MAX_BYTES // 10**6} MB, which is the limit")
    builder, parser, opened = TreeBuilder(), expat.ParserCreate(), []

    def start(tag: str, attributes: dict[str, str]) -> None:
        opened.append(builder.start(tag, attributes))
        if len(opened) > MAX_DEPTH:
            raise InputError(f"it is nested more than {MAX_DEPTH} deep, which is the limit")

    def end(tag: str) -> None:
        opened.pop()
        builder.end(tag)

    def entity(name: str, _: int, value: str | None, *__: object) -> None:
        if value is None or "&" in value or len(value) > 200:
            raise InputError(
                f"its entity {name} is external, nested or over 200 characters, which is the limit"
            )

    parser.StartElementHandler, parser.EndElementHandler, parser.EntityDeclHandler = start, end, entity
    parser.Parse(text, True)
    return builder.close()
