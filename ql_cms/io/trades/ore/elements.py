"""XML as elements that know their line, and whether anything has read them."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any
from xml.parsers import expat

from ql_cms.errors import CmsError
from ql_cms.io.sheets import cells
from ql_cms.io.sheets.cells import BadCell, Kind, Locale

# A trade has about 60 elements, eight deep; the largest file that is allowed has 700,000.
MAX_ELEMENTS, MAX_DEPTH = 1_500_000, 40
_REQUIRED: Any = object()


class Unread(Exception):
    """Why a trade cannot be read, and where."""

    def __init__(self, element: "Element", cause: str) -> None:
        super().__init__(cause)
        self.origin, self.cause = element.origin, cause


@dataclass(slots=True, eq=False)
class Element:
    """Reading takes a child or an attribute away, so whatever is left was not understood."""

    tag: str
    file: str
    line: int
    attributes: dict[str, str]
    text: str = ""
    children: list["Element"] = field(default_factory=list)
    taken: list["Element"] = field(default_factory=list)

    @property
    def origin(self) -> str:
        return f"{self.file}, line {self.line}"

    def is_empty(self) -> bool:
        return not (self.text or self.attributes) and all(c.is_empty() for c in self.children)

    def all(self, tag: str) -> list["Element"]:
        found = [child for child in self.children if child.tag == tag]
        if found:
            self.children = [child for child in self.children if child.tag != tag]
            self.taken += found
        return found

    def find(self, tag: str) -> "Element | None":
        """The one child of that name, unless it is empty."""
        found = [child for child in self.all(tag) if not child.is_empty()]
        if len(found) > 1:
            raise Unread(found[1], f"a second {tag} in {self.tag} is not read")
        return found[0] if found else None

    def need(self, tag: str) -> "Element":
        if (found := self.find(tag)) is None:
            raise Unread(self, f"{self.tag} has no {tag}")
        return found

    def value(self, kind: Kind, attribute: str = "") -> Any:
        written = self.attributes.pop(attribute, "").strip() if attribute else self.text
        self.text = self.text if attribute else ""
        try:
            return kind(written, Locale())
        except BadCell as error:
            raise Unread(self, f"{attribute or self.tag}: {error}") from None

    def get(self, tag: str, kind: Kind = cells.text, default: Any = _REQUIRED) -> Any:
        child = self.need(tag) if default is _REQUIRED else self.find(tag)
        return default if child is None else child.value(kind)

    def pass_over(self, *tags: str) -> None:
        self.children = [child for child in self.children if child.tag not in tags]

    def leftovers(self) -> Iterator[Unread]:
        if self.text:
            yield Unread(self, f"the text {cells.shown(self.text)} in {self.tag} is not read")
        for name, written in self.attributes.items():
            if written.strip():
                yield Unread(self, f"the attribute {name} of {self.tag} is not read")
        for child in self.children:
            if not child.is_empty():
                yield Unread(child, f"{child.tag} in {self.tag} is a term that is not read")
        for child in self.taken:
            yield from child.leftovers()


def parse(name: str, text: str) -> Element:
    """The root. A document type is refused, so there is no entity to expand or to fetch."""
    body = text.lstrip()
    skipped = text.count("\n", 0, len(text) - len(body))
    parser, top, count = expat.ParserCreate("utf-8"), Element("", name, 0, {}), 0
    open_now: list[tuple[Element, list[str]]] = [(top, [])]

    def refuse(cause: str) -> None:
        raise CmsError(f"{name}, line {parser.CurrentLineNumber + skipped}: {cause}")

    def start(tag: str, attributes: dict[str, str]) -> None:
        nonlocal count
        count += 1
        if count > MAX_ELEMENTS or len(open_now) > MAX_DEPTH:
            refuse(f"beyond the limit of {MAX_ELEMENTS:,} elements, or of {MAX_DEPTH} in depth")
        own = {k: v for k, v in attributes.items() if not k.startswith(("xmlns", "xsi:"))}
        element = Element(tag, name, parser.CurrentLineNumber + skipped, own)
        open_now[-1][0].children.append(element)
        open_now.append((element, []))

    def end(tag: str) -> None:
        element, parts = open_now.pop()
        element.text = "".join(parts).strip()

    parser.buffer_text = True
    parser.StartElementHandler, parser.EndElementHandler = start, end
    parser.CharacterDataHandler = lambda data: open_now[-1][1].append(data)
    parser.StartDoctypeDeclHandler = lambda *_: refuse("a DOCTYPE, and any entity, is not read")
    try:
        parser.Parse(body.encode(), True)
    except expat.ExpatError as error:
        cause = expat.ErrorString(error.code)
        raise CmsError(f"{name}, line {error.lineno + skipped}: not valid XML: {cause}") from None
    return top.children[0]
