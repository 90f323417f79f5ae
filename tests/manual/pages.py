"""The manual's pages, taken apart into blocks of code and prose."""

import re
from typing import NamedTuple

from tests.helpers import ROOT

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
GLOSSARY = ROOT / "docs/reference/glossary.md"
TERMS = [term.lower() for term in re.findall(r"^### (.*)", GLOSSARY.read_text(encoding="utf-8"), re.MULTILINE)]
_FENCED = re.compile(r"^```(\S*).*\n((?s:.*?))^```$", re.MULTILINE)
_NO_PROSE = re.compile(r"^```(?s:.*?)^```$|^#.*|`[^`]*`|\$\$(?s:.*?)\$\$|\$[^$]*\$|!\[.*\)|\]\([^)]*\)", re.MULTILINE)
_MARKED = re.compile(r"\*\*[^*]*\*\*|\[[^\]]*\]\(")


class Block(NamedTuple):
    language: str
    code: str


def blocks(page):
    return [Block(*found) for found in _FENCED.findall(page.read_text(encoding="utf-8"))]


def name_of(page):
    return page.relative_to(ROOT).as_posix().removeprefix("docs/")


def unexplained(text):
    """Yields each glossary term whose first use in prose is neither bold nor part of a link, with that use."""
    prose = _NO_PROSE.sub(lambda found: "·" * len(found[0]), text)
    marked = [found.span() for found in _MARKED.finditer(text)]
    for term in TERMS:
        article = r"(?:(?<=the\s)|(?<=the\s\[)|(?<=the\s\*\*))" if term in ("paper", "command") else ""
        first = re.search(
            rf"{article}(?<![\w-])(?<!neural\s){term.replace(' ', '.')}s?(?![\w-]| trip| namespace)", prose, re.I | re.S
        )
        if first and not any(start <= first.start() < end for start, end in marked):
            yield term, first
