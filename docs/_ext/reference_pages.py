"""A Sphinx extension that writes a page for each row of the tables in api.md.

It imports nothing of Sphinx, so that the tests can read the pages without it.
"""

import inspect
import re
import sys
import textwrap
from functools import cache, cached_property
from pathlib import Path
from typing import NamedTuple

import statsmodels_choice

PACKAGE = statsmodels_choice.__name__
DOCS = Path(__file__).parents[1]
FOLDER = "reference"
ROW = re.compile(r"^\| `([\w.]+)` \|.*$", re.MULTILINE)

# The members of a class with many, by task. Those that match no pattern come last.
GROUPS = {
    "Building and fitting": "from_formula fit fit_.*",
    "Tables": "summary.* notes odds_ratios",
    "Prediction": (
        "predict get_prediction fittedvalues resid_response hit_rate apply assign"
    ),
    "Effects": (
        "wtp.* elasticities get_margeff surplus shares logsum "
        "(individual_)?(part_worths|importance)"
    ),
    "Plots": "plot.*",
    "Tests and limits": (
        ".*_tests? .*_test_.* conf_int cov_params bootstrap nlcom llr.* [tp]values"
    ),
    "Measures of fit": "ll.* aic bic caic icl entropy prsquared.* cross_validate press",
    "Likelihood": "loglike.* score.* hessian information",
    "Saving": "save load remove_data to_arviz",
}
FEWEST_TO_GROUP = 12
# What only statsmodels or the package itself calls.
INTERNAL = {
    *("core", "results_class", "initialize", "expandparams", "reduceparams"),
    *("hessian_factor", "covjac", "covjhj", "get_nlfun"),
}
# Where a class's docstring offers only some members to users.
OFFERED = {
    "Block": {"levels", "alternatives"},
    "Setting": {"columns", "n_people", "find_alternatives"},
    "Nests": set(),
    "Regret": set(),
}

STATSMODELS = "https://www.statsmodels.org/stable"
# The nearest topic of statsmodels' manual, by the section of api.md or by name.
TOPICS = {
    "Fit a model": ("discrete models", "discretemod"),
    "Prepare and check data": ("formulas", "example_formulas"),
    "Compare and test": ("statistical tests", "stats"),
    "Confidence limits": ("generalized linear models", "glm"),
    "Trees": ("generalized linear models", "glm"),
    "Errors and warnings": ("exceptions and warnings", "dev/warnings-and-exceptions"),
    "amce": ("linear regression", "regression"),
    "marginal_means": ("linear regression", "regression"),
    "summary_col": ("input and output", "iolib"),
    "load": ("input and output", "iolib"),
}


class Entry(NamedTuple):
    """A row of api.md."""

    path: str
    section: str
    guides: list[str]
    maker: str

    @property
    def name(self):
        """The name without its module."""
        return self.path.rpartition(".")[2]

    @property
    def page(self):
        """The page's name; the folder keeps `Profile` from `profile` on any disk."""
        kind = "classes" if self.name[0].isupper() else "functions"
        return f"{FOLDER}/{kind}/{self.path}"

    @property
    def module(self):
        """The public module that has the name, or else the one that defines it."""
        public = f"{PACKAGE}.{self.path}".rpartition(".")[0]
        if self.name in sys.modules[public].__all__:
            return public
        homes = [
            path
            for path, module in list(sys.modules.items())
            if path.startswith(f"{PACKAGE}.")
            and getattr(vars(module).get(self.name), "__module__", None) == path
        ]
        # Of classes with the same name, it is the one beside what returns it.
        maker = entries()[self.maker.partition(".")[0]].target.__module__
        return max(homes, key=lambda home: home.split(".")[1] == maker.split(".")[1])

    @property
    def target(self):
        """The class or function."""
        return getattr(sys.modules[self.module], self.name)


@cache
def entries():
    """Return the rows of api.md by name."""
    found = {}
    for section in (DOCS / "api.md").read_text("utf-8").split("\n## ")[1:]:
        for row in ROW.finditer(section):
            cells = row[0].split("|")
            entry = Entry(
                path=row[1],
                section=section.partition("\n")[0],
                guides=re.findall(r"\]\((\w+)\.md", cells[3]),
                maker=cells[4].strip(" `"),
            )
            found[entry.name] = entry
    return found


def docstring_section(target, title):
    """Return the text under a heading of an object's own docstring, or ""."""
    text = inspect.cleandoc(target.__doc__ or "")
    match = re.search(rf"^{title}\n-+\n(.*?)(?=^[\w ]+\n---|\Z)", text, re.M | re.S)
    return match[1].strip() if match else ""


def borrowed_example(entry):
    """Return the example of what makes a result that has no example of its own."""
    if not entry.maker or docstring_section(entry.target, "Examples"):
        return ""
    name, _, method = entry.maker.partition(".")
    maker = entries()[name].target
    of_method = method and docstring_section(getattr(maker, method), "Examples")
    return of_method or docstring_section(maker, "Examples")


def own_bases(cls):
    """Return a class and those of its bases that this package defines."""
    return [base for base in cls.__mro__ if base.__module__.startswith(PACKAGE)]


def members(cls):
    """Return the directive of each public method and property, inherited or not."""
    found = {}
    for name in sorted({name for base in own_bases(cls) for name in vars(base)}):
        if name.startswith("_") or name in INTERNAL:
            continue
        if name not in OFFERED.get(cls.__name__, {name}):
            continue
        member = inspect.getattr_static(cls, name)
        if isinstance(member, property | cached_property):
            found[name] = "autoproperty"
        elif inspect.isroutine(getattr(cls, name)):
            found[name] = "automethod"
    return found


def grouped(entry, names):
    """Return the members under their headings, in the order of the page."""
    if len(names) < FEWEST_TO_GROUP or entry.name == "Rule":
        return {"Methods and properties": list(names)}
    rest = "Data" if "from_formula" in names else "Estimates and other members"
    groups = {title: [] for title in [*GROUPS, rest]}
    for name in sorted(names, key=lambda name: name != "from_formula"):
        titles = [
            title
            for title, patterns in GROUPS.items()
            if re.fullmatch(patterns.replace(" ", "|"), name)
        ]
        groups[titles[0] if titles else rest].append(name)
    return {title: names for title, names in groups.items() if names}


def heading(title, mark="-"):
    return f"{title}\n{mark * len(title)}"


def links(entry):
    """Return the fields that say where a name comes from and where to read more."""
    fields = []
    if entry.maker:
        fields.append(f":Comes from: `{entry.maker}`")
    if "._" not in entry.module:
        fields.append(f":Import: ``from {entry.module} import {entry.name}``")
    fields.append(":Guide: " + ", ".join(f":doc:`/{page}`" for page in entry.guides))
    outside = []
    if topic := TOPICS.get(entry.name, TOPICS.get(entry.section)):
        outside.append(f"`{topic[0]} <{STATSMODELS}/{topic[1]}.html>`__")
    for base in getattr(entry.target, "__mro__", ()):
        if base.__module__ == "statsmodels.base.model":
            page = f"dev/generated/{base.__module__}.{base.__name__}.html"
            outside.append(f"the base class `{base.__name__} <{STATSMODELS}/{page}>`__")
            if hasattr(base, "f_test"):
                outside[-1] += ", which adds ``f_test``"
            break
    if outside:
        fields.append(":In statsmodels: " + "; ".join(outside))
    return ".. rst-class:: reference-links\n\n" + "\n".join(fields)


def summary_table(entry, groups):
    """Return a table of the members with the first line of each one's docstring."""
    lines = [".. list-table::", "   :class: members", ""]
    for title, names in groups.items():
        if len(groups) > 1:
            lines += [f"   * - **{title}**", "     -"]
        for name in names:
            summary = inspect.getdoc(getattr(entry.target, name)) or ""
            summary = re.sub("`+", "``", summary.partition("\n")[0])
            lines += [f"   * - :py:obj:`~{entry.name}.{name}`", f"     - {summary}"]
    return "\n".join(lines)


def inherited_attributes(cls):
    """Return the attributes that the docstrings of a class's bases describe."""
    if cls.__name__ in OFFERED:
        return ""
    sections = [docstring_section(base, "Attributes") for base in own_bases(cls)[1:]]
    items = re.findall(r"^\S.*(?:\n .*)*", "\n".join(sections), flags=re.M)
    # A property's own docstring is the better one, since a subclass may redefine it.
    properties = set(members(cls))
    text = "\n".join(
        item
        for item in items
        if not set(item.split(" : ")[0].split(", ")) <= properties
    )
    # A term without a description needs an empty one to stay in the list.
    text = re.sub(r"^(\S.*)$(?!\n )", r"\1\n    ..\n", text, flags=re.M)
    return re.sub(r"^(\w[\w, ]*?)( : |$)", r"**\1**\2", text, flags=re.M)


def page_text(entry):
    """Return an entry's page in reStructuredText."""
    target = entry.target
    parts = [heading(entry.name, "="), f".. currentmodule:: {entry.module}"]
    parts.append(links(entry))
    if not inspect.isclass(target):
        return "\n\n".join([*parts, f".. autofunction:: {entry.name}\n"])
    directive = "autoexception" if issubclass(target, Exception) else "autoclass"
    # Users do not call these constructors.
    is_given = entry.maker or entry.name in {"Block", "Setting"}
    parts.append(f".. {directive}:: {entry.name}{'()' if is_given else ''}")
    if example := borrowed_example(entry):
        parts.append(textwrap.indent(f".. rubric:: Examples\n\n{example}", "   "))
    directives = members(target)
    groups = grouped(entry, directives) if directives else {}
    if len(directives) > 2:
        parts += [heading("Overview"), summary_table(entry, groups)]
    if attributes := inherited_attributes(target):
        parts += [heading("Inherited attributes"), attributes]
    for title, names in groups.items():
        parts.append(heading(title))
        parts += [f".. {directives[name]}:: {entry.name}.{name}" for name in names]
    return "\n\n".join(parts) + "\n"


def write_pages(app):
    """Write the pages that changed, and delete those of names that are gone."""
    pages = {DOCS / f"{e.page}.rst": page_text(e) for e in entries().values()}
    for path in set((DOCS / FOLDER).rglob("*.rst")) - set(pages):
        path.unlink()
    for path, text in pages.items():
        if not path.exists() or path.read_text("utf-8") != text:
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_text(text, "utf-8")


def link_overview(app, docname, source):
    """Link the names in api.md to their pages, and list those in the navigation."""
    if docname != "api":
        return

    def link(match):
        entry = entries()[match[1].rpartition(".")[2]]
        return f"| [`{entry.path}`]({entry.page}.rst) |"

    text = re.sub(r"^\| `([\w.]+)` \|", link, source[0], flags=re.M)
    # There is no room for the fourth column, and each page says what returns its class.
    text = re.sub(r"^((?:\|[^|\n]*){3}\|).+$", r"\1", text, flags=re.M)
    for section in dict.fromkeys(entry.section for entry in entries().values()):
        pages = "\n".join(e.page for e in entries().values() if e.section == section)
        text += f"\n```{{toctree}}\n:caption: {section}\n:hidden:\n\n{pages}\n```\n"
    source[0] = text


def mark_names(app, what, name, target, options, lines):
    """Link the classes that a function returns, and keep its arguments from linking."""
    arguments = set()
    if what in {"function", "method"}:
        arguments = set(inspect.signature(target).parameters)
    for number, line in enumerate(lines):
        if line in entries() and line[0].isupper():
            lines[number] = f"`{line}`"
        elif not line.startswith((">>>", "...")):
            lines[number] = re.sub(
                r"(?<![`:])`(\w+)`(?!`)",
                lambda match: f"`{match[0]}`" if match[1] in arguments else match[0],
                line,
            )


def resolve_short_name(app, env, node, content):
    """Let `lr_test` or `MixedLogit.fit` link from the docstrings of any module."""
    name = node["reftarget"]
    entry = entries().get(name.partition(".")[0])
    if node["refdomain"] != "py" or entry is None:
        return None
    return env.get_domain("py").resolve_xref(
        env,
        node["refdoc"],
        app.builder,
        "obj",
        f"{entry.module}.{name}",
        node,
        content,
    )


def setup(app):
    app.connect("builder-inited", write_pages)
    app.connect("source-read", link_overview)
    # Before numpydoc, which rewrites the lines.
    app.connect("autodoc-process-docstring", mark_names, priority=400)
    app.connect("missing-reference", resolve_short_name)
    return {"parallel_read_safe": True}
