"""Numbers as people write them."""

import math
import re
from collections.abc import Iterable

MISSING = frozenset({"", "na", "n/a", "n.a.", "nan", "<na>", "null", "?", "#n/a", "#na", "\\n"})
# Among words these may be real values: a class "-", a category "None".
MISSING_NUMBER = MISSING | {"none", "missing", "-", "--", "–", "—", ".", ".."}

_MARKS = str.maketrans({"−": "-", "\u00a0": " ", "\u202f": " ", "\u2009": " ", "’": "'"} | dict.fromkeys("$€£¥"))
_PLAIN = re.compile(r"[+-]?([0-9]++(\.[0-9]*+)?|\.[0-9]++)([eE][+-]?[0-9]++)?|[+-]?inf(inity)?", re.IGNORECASE)
_AS_IN_ACCOUNTS = re.compile(r"\( ?([0-9.,][^()+-]*)\)|([0-9.,][^()+-]*)-")
_WHOLE = re.compile(r"([+-]?[0-9]++)[.,](0|00|0000++)")  # 1.000 may be a thousand.
_SCIENTIFIC = re.compile(r"-?[0-9]\.[0-9]++[eE]\+(0[0-9]|1[0-4])")
_GROUPED = {
    decimal: re.compile(rf"[+-]?[1-9][0-9]{{0,2}}([ '{group}][0-9]{{3}})+([{decimal}][0-9]*)?")
    for decimal, group in (".,", ",.")
}


def parse(cell: str, decimal: str) -> float:
    """The cell's value under this decimal mark, or NaN. It may have thousands marks, a currency sign or %."""
    if decimal == "." and _PLAIN.fullmatch(cell):
        return float(cell)
    cell = cell.translate(_MARKS).strip()
    if found := _AS_IN_ACCOUNTS.fullmatch(cell):
        return -parse((found[1] or found[2]).strip(), decimal)
    if cell.endswith("%"):
        return parse(cell[:-1].strip(), decimal) / 100 if cell.count("%") == 1 else math.nan
    group = "," if decimal == "." else "."
    if _GROUPED[decimal].fullmatch(cell):
        cell = re.sub(f"[ '{group}]", "", cell)
    if group in cell:
        return math.nan
    cell = cell.replace(",", ".")
    return float(cell) if _PLAIN.fullmatch(cell) else math.nan


def is_as_in_accounts(cell: str) -> bool:
    """Return whether the cell is a negative number that is written as (3.1) or as 3.1-."""
    return cell.endswith((")", "-")) and is_number(cell)


def as_code(cell: str) -> str:
    """Return a whole number as 1, where a data frame has written 1.0 or NumPy 1.0e+00. 01 stays as it is."""
    if _SCIENTIFIC.fullmatch(cell) and float(cell).is_integer():
        return str(int(float(cell)))
    return found[1] if (found := _WHOLE.fullmatch(cell)) else cell


def is_plain(cell: str) -> bool:
    """Return whether the cell is a number as a program writes it."""
    return bool(_PLAIN.fullmatch(cell))


def is_number(cell: str) -> bool:
    return is_plain(cell) or not (math.isnan(parse(cell, ".")) and math.isnan(parse(cell, ",")))


def decimal_mark(cells: list[str], separator: str) -> tuple[str | None, str]:
    """The mark that these cells show; or None, with a cell such as 1,234 that could be read either way."""
    votes = {".": 0, ",": 0}
    unclear = ""
    for cell in cells:
        if "," in cell or "." in cell:
            point, comma = (not math.isnan(parse(cell, mark)) for mark in ".,")
            if point != comma:
                votes["." if point else ","] += 1
            elif point and not unclear and ("," in cell or separator == ";"):
                unclear = cell
    if any(votes.values()):
        return max(votes, key=votes.__getitem__), ""
    return (None, unclear) if unclear else (".", "")


def may_be_thousands(cells: Iterable[str]) -> str:
    """A cell such as 1.897, if all with a point are like it, and there are whole numbers below 1,000 beside them."""
    example = ""
    small = False
    for cell in cells:
        if "." not in cell:
            small |= bool(re.fullmatch(r"-?[0-9]{2,3}", cell))
        elif _GROUPED[","].fullmatch(cell):
            example = example or cell
        elif is_number(cell):
            return ""
    return example if small else ""
