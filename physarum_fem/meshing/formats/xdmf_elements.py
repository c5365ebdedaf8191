"""The elements of an XDMF file, with their references and includes followed.

An element may stand for another one, which it names by an XPath in its attribute `Reference`. An
element `xi:include` stands for parts of the same file or of another local file. Both are followed
only when they are needed, so a faulty part that is not needed does no harm.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Self
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

from physarum_fem.errors import InputError


@dataclass(frozen=True)
class XdmfElement:
    """An XML element of a file.

    Attributes:
        xml: the element itself.
        root: the root of the file that holds the element.
        folder: the folder from which the names of other files are followed.
    """

    xml: Element
    root: Element
    folder: Path

    @classmethod
    def of_file(cls, path: Path) -> Self:
        """The root element of a file."""
        root = ElementTree.parse(path).getroot()
        # A default namespace is a prefix of every tag.
        namespace = root.tag.removesuffix("Xdmf")
        if namespace.startswith("{"):
            for xml in root.iter():
                xml.tag = xml.tag.removeprefix(namespace)
        return cls(root, root, path.parent)

    def get(self, *names: str, default: str = "") -> str:
        """The value of the first of these XML attributes that the element has."""
        values = (self.xml.get(name, "").strip() for name in names)
        return next(filter(None, values), default)

    def keyword(self, *names: str, default: str = "") -> str:
        """As `get`, but in lower case, since XDMF's keywords may be in any case."""
        return self.get(*names, default=default).lower()

    def integers(self, *names: str) -> tuple[int, ...]:
        """As `get`, for a list of whole numbers."""
        return tuple(map(int, self.get(*names).split()))

    @property
    def is_unresolved(self) -> bool:
        """Whether the element refers to another one that the file does not have."""
        return "Reference" in self.xml.attrib

    @property
    def text(self) -> str:
        """The text inside the element, with the text of included files."""
        parts = [self.xml.text or ""]
        for child in self.xml:
            if _is_include(child) and child.get("parse") == "text":
                parts.append(self.file(child.attrib["href"]).read_text())
            parts.append(child.tail or "")
        return " ".join(parts).strip()

    @property
    def contents(self) -> tuple[object, ...]:
        """A value that is equal for two elements if they describe the same data."""
        items = [item.contents for item in self.children("DataItem")]
        return self.text, self.get("Seek"), self.get("Function"), *items

    @property
    def missing_includes(self) -> list[str]:
        """The names of the files that this element includes, and that do not exist."""
        names = [child.get("href") for child in self.xml if _is_include(child)]
        return [name for name in names if name and not (self.folder / name).is_file()]

    def require_includes(self) -> None:
        """Refuse the element if it includes a file that does not exist."""
        for name in self.missing_includes:
            self.file(name)

    def file(self, name: str) -> Path:
        """The file that the element names."""
        if not (self.folder / name).is_file():
            raise InputError(f"its data file {name} is missing. Keep the two together.")
        return self.folder / name

    def children(self, *tags: str) -> Iterator[Self]:
        """The children that have one of these tags, or the elements for which they stand."""
        for xml in self.xml:
            child = replace(self, xml=xml)
            for each in child.included() if _is_include(xml) else [child]:
                if each.xml.tag in tags:
                    yield each.referred()

    def child(self, tag: str) -> Self | None:
        """The first of the `children` with this tag, or None."""
        return next(self.children(tag), None)

    def descendants(self, tag: str) -> list[Self]:
        """All elements with this tag that are written out below this one."""
        return [replace(self, xml=xml).referred() for xml in self.xml.iter(tag)]

    def referred(self) -> Self:
        """The end of the chain of references that begins at this element."""
        if not self.is_unresolved:
            return self
        path = self.text if self.keyword("Reference") == "xml" else self.get("Reference")
        targets = self.selected(path)
        return targets[0].referred() if targets else self

    def included(self) -> list[Self]:
        """The elements for which this `xi:include` stands. A missing file gives none."""
        if self.get("parse") == "text":
            return []
        top = replace(self, xml=self.root)
        if name := self.get("href"):
            if not (self.folder / name).is_file():
                return []
            root = self.of_file(self.folder / name).root
            top = replace(self, xml=root, root=root)
        pointer = self.get("xpointer")
        if pointer.startswith("element("):
            # This form counts the children at each level, as in element(/1/2).
            return top.counted([int(number) for number in re.findall(r"\d+", pointer)[1:]])
        return top.selected(pointer.removeprefix("xpointer(")[:-1]) if pointer else [top]

    def counted(self, positions: list[int]) -> list[Self]:
        """The element that is reached from the root through the children at these positions."""
        xml = self.root
        for position in positions:
            xml = xml[position - 1]
        return [replace(self, xml=xml)]

    def selected(self, path: str) -> list[Self]:
        """The elements of this file at an absolute XPath."""
        # ElementTree starts below a given element, and lacks the step *[self::A or self::B].
        document = Element("document")
        document.append(self.root)
        simple_path = re.sub(r"\[self::[^]]*\]$", "", path)
        tags = re.findall(r"self::(\w+)", path)
        try:
            found = document.findall(f".{simple_path}")
        except (SyntaxError, TypeError, KeyError):
            return []
        return [replace(self, xml=xml) for xml in found if not tags or xml.tag in tags]


def _is_include(xml: Element) -> bool:
    return xml.tag.endswith("XInclude}include")
