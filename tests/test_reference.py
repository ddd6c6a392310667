"""The API reference is complete, and each of its examples gives the output that it shows."""

import doctest
import inspect
import re
from functools import cache, reduce
from importlib import import_module
from pathlib import Path

import griffe
import QuantLib as ql
import yaml

import ql_cms

ROOT = Path(__file__).parents[1]
PAGES = {page.name: page.read_text("utf-8") for page in ROOT.glob("docs/reference/*.md")}
#: Each entry's path, and the members that it lists.
ENTRIES = [
    (path, yaml.safe_load(options or "options: {}")["options"].get("members", []))
    for text in PAGES.values()
    for path, options in re.findall(r"^::: ql_cms\.(\S+)\n((?: .*\n)*)", text, re.MULTILINE)
]


@cache
def package():
    """As the site reads it."""
    return griffe.load("ql_cms", search_paths=[ROOT], allow_inspection=False)


def documented():
    """Each object on the pages, by its path there."""
    for path, members in ENTRIES:
        yield path, package()[path]
        yield from ((f"{path}.{name}", package()[path].all_members[name]) for name in members)


def failure(text, name, names):
    test, report = doctest.DocTestParser().get_doctest(text, names, name, None, 0), []
    doctest.DocTestRunner(verbose=False).run(test, out=report.append, clear_globs=False)
    return "".join(report), test.globs


def test_every_example_gives_its_output_and_leaves_the_set_up_as_it_was(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(ql.Settings.instance(), "evaluationDate", ql.Date(1, 7, 2024))  # undone
    (set_up,) = re.findall(r"^```python\n(.*?)^```", PAGES["index.md"], re.MULTILINE | re.DOTALL)
    exec(set_up, names := {"__name__": "reference"})

    def state():
        quotes = [quote.value() for quote in names["market"].quotes.values()]
        return quotes, ql.Settings.instance().evaluationDate.ISO()

    texts = {item.docstring.value: path for path, item in documented() if item.docstring}
    before, reports = state(), []
    for text, path in texts.items():
        if ">>>" in text:
            report, after = failure(text, path, names)
            if state() != before or any(after[name] is not names[name] for name in names):
                report += f"{path} changes the set-up, which other examples need\n"
            reports.append(report)
    assert len(reports) >= len(ql_cms.__all__)
    assert not any(reports), "".join(reports)
    assert "Expected" in failure(">>> round(npv(leg), -3)\n2000.0", "a wrong one", names)[0]


def test_the_examples_of_internal_names_give_their_output():
    shown, tried = {item.docstring.value for _, item in documented() if item.docstring}, 0
    for file in (ROOT / "ql_cms").rglob("*.py"):
        if ">>>" in file.read_text("utf-8"):
            module = import_module(".".join(file.relative_to(ROOT).with_suffix("").parts))
            for test in doctest.DocTestFinder().find(module):
                if test.examples and inspect.cleandoc(test.docstring).strip() not in shown:
                    tried += 1
                    assert failure(test.docstring, test.name, vars(module))[0] == ""
    assert tried


def test_each_public_name_has_one_entry():
    assert sorted(path for path, _ in ENTRIES if "." not in path) == sorted(ql_cms.__all__)


def gaps(text, item, is_public):
    """A public name needs every section. A method or a returned type must be true in those it has.

    A class that the library alone makes describes its fields as attributes.
    """
    sections = griffe.Docstring(text).parse("google", warnings=False)
    found = {section.kind.value: section.value for section in sections}
    arguments, attributes = (
        {entry.name.lstrip("*") for entry in found.get(kind, ()) if entry.description}
        for kind in ("parameters", "attributes")
    )
    if not text:
        yield "no docstring"
    if is_public and "examples" not in found:
        yield "no example"
    if inspect.isroutine(item) or (inspect.isclass(item) and not issubclass(item, Exception)):
        signature = inspect.signature(item)
        takes = {name for name in signature.parameters if name != "self" and name[0] != "_"}
        yield from (f"{name} is not an argument" for name in sorted(arguments - takes))
        if is_public or arguments:
            described = arguments or attributes
            yield from (f"{name} is not described" for name in sorted(takes - described))
            gives = inspect.isroutine(item) and signature.return_annotation is not None
            if gives and "returns" not in found:
                yield "no Returns"


def test_each_entry_describes_its_arguments_and_result():
    faults = []
    for path, entry in documented():
        text = entry.docstring.value if entry.docstring else ""
        item = reduce(getattr, path.split("."), ql_cms)
        faults += [f"{path}: {gap}" for gap in gaps(text, item, path in ql_cms.__all__)]
    assert faults == []


def test_gaps_are_found():
    def price(leg, curve) -> float: ...

    assert list(gaps("A price.\n\nArgs:\n    leg: Coupons.\n    vols: Vols.", price, True)) == [
        "no example",
        "vols is not an argument",
        "curve is not described",
        "no Returns",
    ]
