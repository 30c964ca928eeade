"""Copy the tutorials' code, output and figures from their scripts into the manual.

The page NAME.md belongs to examples/NAME.py. Its python blocks are the script's cells,
which start with "# %%", and a text block after one is what that cell prints, warnings
included. tests/test_docs.py fails when they differ; then run this file, and reread
the pages' prose against the new output.
"""

import contextlib
import io
import os
import re
import textwrap
import warnings
from pathlib import Path

HERE = Path(__file__).resolve().parent
STEP = re.compile(r"```python\n(.*?)```\n(?:\n```text\n(.*?)```\n)?", re.DOTALL)


def cells(page):
    script = HERE.parents[1] / "examples" / f"{page.stem}.py"
    parts = re.split(r"^# %%.*\n", script.read_text("utf-8"), flags=re.MULTILINE)
    return [part.strip() + "\n" for part in parts[1:]]


def show(message, category, *where):
    print(textwrap.fill(f"{category.__name__}: {message}", 80))


def run(page):
    """Run a page's script in the working folder, and return what each cell prints."""
    names, outputs = {}, []
    with warnings.catch_warnings():
        warnings.simplefilter("always")
        warnings.showwarning = show
        for cell in cells(page):
            with contextlib.redirect_stdout(io.StringIO()) as printed:
                exec(cell, names)
            lines = printed.getvalue().strip("\n").splitlines()
            outputs.append("".join(line.rstrip() + "\n" for line in lines))
    return outputs


def refresh(page):
    text = page.read_text("utf-8")
    steps = [
        f"```python\n{cell}```\n" + (output and f"\n```text\n{output}```\n")
        for cell, output in zip(cells(page), run(page), strict=True)
    ]
    if len(STEP.findall(text)) != len(steps):
        raise SystemExit(f"{page.name} needs {len(steps)} python blocks, one per cell.")
    page.write_text(STEP.sub(lambda _: steps.pop(0), text), "utf-8")


if __name__ == "__main__":
    os.chdir(HERE.parent / "figures")
    for page in sorted(HERE.glob("*.md")):
        refresh(page)
