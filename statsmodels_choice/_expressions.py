"""Parse a user's Python expression without changing how its names are spelled."""

import ast
import unicodedata
from collections.abc import Collection


def normalized(name: str) -> str:
    """Return a name as Python's parser reads it, which turns ``nº`` into ``no``."""
    return unicodedata.normalize("NFKC", name)


def spelled_as(name: str, known: Collection[object]) -> str:
    """Return the one known name that Python would take for `name`, or else `name`."""
    if name in known or not isinstance(name, str):
        return name
    texts = (item for item in known if isinstance(item, str))
    alike = [text for text in texts if normalized(text) == normalized(name)]
    return alike[0] if len(alike) == 1 else name


def parse_as_spelled(text: str) -> ast.Expression:
    """Parse an expression, and give each name the spelling that it has in the text."""
    tree = ast.parse(text, mode="eval")
    if text.isascii():
        return tree
    for node in ast.walk(tree):
        if isinstance(node, ast.Name):
            node.id = ast.get_source_segment(text, node) or node.id
        elif isinstance(node, ast.Attribute):
            source = ast.get_source_segment(text, node) or node.attr
            node.attr = source.rpartition(".")[2].strip()
    return tree
