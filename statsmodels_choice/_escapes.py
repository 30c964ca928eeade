"""One escape per format, so that users' text stays text. For plots see `canvas`."""

import html
import re

_LATEX = str.maketrans(
    {char: "\\" + char for char in "#$%&_{}"}
    | {"\\": r"\textbackslash{}", "^": r"\textasciicircum{}", "~": r"\textasciitilde{}"}
    | {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}"}
    | {"`": r"\textasciigrave{}"}
    # After a line break, LaTeX would read these as its options.
    | {"[": "{[}", "]": "{]}", "*": "{*}"}
    | dict.fromkeys(map(chr, [*range(32), 127]), " ")
)
_FORMULA = re.compile(r"[\t\r\n]|\s*[-=+@\uff0d\uff1d\uff0b\uff20]")
_NEGATIVE = re.compile(r"-(inf|[\d.,]+(e[-+]?\d+)?%?)")


def for_html(text: str) -> str:
    """Escape markup, and what a notebook would typeset as mathematics."""
    out = html.escape(text).replace("$", "&#36;")
    if "$" in text or "\\" in text:
        return f'<span class="tex2jax_ignore mathjax_ignore">{out}</span>'
    return out


def for_latex(text: str) -> str:
    """Escape special characters, and keep hyphens from joining into a dash."""
    return re.sub("-(?=-)", "-{}", text.translate(_LATEX))


def for_csv(text: str, is_label: bool = True, separator: str = ",") -> str:
    """Write one cell; an apostrophe marks what a spreadsheet would compute."""
    if _FORMULA.match(text) and (is_label or not _NEGATIVE.fullmatch(text)):
        text = "'" + text
    # Spreadsheets split at semicolons or tabs too, depending on the locale.
    if separator in text or re.search(r'[",;\t\r\n]', text):
        return '"' + text.replace('"', '""') + '"'
    return text
