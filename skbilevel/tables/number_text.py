"""Reads numbers that were written for people: "1.234,50 €", "($12)", "5 kg"."""

from __future__ import annotations

import math
import re
import unicodedata
from typing import NamedTuple

# Dashes that stand for a minus, and the spaces and apostrophes that group digits.
_PLAIN = str.maketrans("\u2212\u2013\u00a0\u202f\u2009\u2019", "--   '")
_NUMBER = re.compile(
    r"""(?P<sign>[-+]?)\s*(?P<before>[^-+\d\s.,]{1,4}\.?(?<![$£€¥]\.))??\s*(?P<inner>-?)
    (?P<digits>\d(?:[\d.,' ]*\d)?|[.,]\d+)(?P<power>[eE][-+]?\d+)?
    \s*(?P<after>(?:[^-+\d\s.,/:][^-+\d\s]{0,9}(?:\ [^-+\d\s]{1,6})?[23]?)?)
    (?P<end>-?)""",
    re.VERBOSE,
)
# By decimal mark. Groups have three digits, but in India only the last one has.
_DIGITS = {
    mark: re.compile(
        rf"(\d*|[1-9]\d{{0,2}}([{other}' ])(?:(?:\d{{3}}\2)*|(?:\d\d\2)+)\d{{3}})"
        rf"(?:[{mark}](\d+))?"
    )
    for mark, other in (".,", ",.")
}
# Any other letters in front of digits make a code, such as "P12".
_CURRENCIES = re.compile(
    r"USD|EUR|GBP|CHF|JPY|CNY|RMB|INR|CAD|AUD|NZD|SEK|NOK|DKK|PLN|CZK|HUF|BRL|MXN|ZAR"
    r"|KRW|HKD|SGD|TRY|RUB|AED|SAR|IDR|Rp|Rs|kr|Fr"
)
TRUTH_VALUES = {"true": 1.0, "false": 0.0}


class WrittenNumber(NamedTuple):
    """A number's unit, and its value under each decimal mark; NaN if it has none."""

    unit: str
    by_point: float
    by_comma: float

    def value(self, mark: str) -> float:
        """Return the value under a decimal mark, or with none, if that is plain."""
        if mark == "," or (not mark and math.isnan(self.by_point)):
            return self.by_comma
        # "1.234" is how programs write a fraction, but "1,234" could be either.
        is_open = not mark and abs(self.by_point) > abs(self.by_comma)
        return math.nan if is_open else self.by_point


NO_NUMBER = WrittenNumber("", math.nan, math.nan)


def is_currency(unit: str) -> bool:
    """Tell whether a unit is a currency's sign or code."""
    has_sign = any(unicodedata.category(character) == "Sc" for character in unit)
    return has_sign or bool(_CURRENCIES.fullmatch(unit))


def split_number(text: str) -> WrittenNumber:
    """Return what some text says, or `NO_NUMBER`."""
    text = text.strip().translate(_PLAIN)
    if is_debit := text.startswith("(") and text.endswith(")"):  # as accountants write
        text = text[1:-1]
    if (found := _NUMBER.fullmatch(text)) is None:
        words = TRUTH_VALUES | {"inf": math.inf, "-inf": -math.inf}
        value = words.get(text.lower().replace("infinity", "inf"), math.nan)
        return WrittenNumber("", value, value)
    before, after = (found["before"] or "").rstrip("."), found["after"].rstrip(".")
    if before and not is_currency(before):
        return NO_NUMBER
    sign = -1 if is_debit or "-" in found.group("sign", "inner", "end") else 1
    by_point, by_comma = (
        sign * _value(found["digits"], mark, found["power"] or "") for mark in ".,"
    )
    singular = after.removesuffix("s") if len(after) > 2 else after
    return WrittenNumber(before + singular, by_point, by_comma)


def _value(digits: str, mark: str, power: str) -> float:
    if (found := _DIGITS[mark].fullmatch(digits)) is None:
        return math.nan
    whole = found[1].replace(found[2], "") if found[2] else found[1]
    return float(f"{whole}.{found[3] or 0}{power}")


def read_number(text: str, mark: str, unit: str) -> float:
    """Return the value, or NaN if the text is no number with this mark and unit."""
    if mark != "," and "_" not in text:
        try:
            return float(text)
        except ValueError:
            pass
    written = split_number(text)
    is_same = written.unit in ("", unit) or (not unit and is_currency(written.unit))
    return written.value(mark) if is_same else math.nan
