"""Decides, from all the training rows, what a column is to be taken for."""

from __future__ import annotations

import math
import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from skbilevel.optim.arrays import Array
from skbilevel.tables.cells import MAX_EXACT, from_objects
from skbilevel.tables.column import DATES, DURATIONS, NUMBERS, TEXT, TIMES, Column
from skbilevel.tables.date_text import ORDERS, date_readings
from skbilevel.tables.levels import is_missing_marker, other_spellings
from skbilevel.tables.number_text import is_currency, split_number
from skbilevel.tables.schema import MAX_UNREAD_SHARE, MIN_EVIDENCE, Field, examples

_ISO = {
    NUMBERS: re.compile(r"-?\d+(\.\d+)?(e[-+]?\d+)?"),
    DATES: re.compile(r"\d{4}-\d\d-\d\d([ T]\d\d:\d\d(:[\d.]+)?)?"),
    **dict.fromkeys((TIMES, DURATIONS), re.compile(r"\d\d:\d\d(:[\d.]+)?")),
}
_DIGIT = re.compile(r"\d|^\s*(true|false)\s*$", re.IGNORECASE)
_LETTERED = re.compile(r"[A-Za-z]+\d+|\d+[A-Za-z]")
# So many words, such as "never" or "refused", may stand in any number of rows.
_MAX_WORDS = 3
# A field remembers at most this many texts as missing values.
_MAX_MARKERS = 100
# Whole numbers that all have this many digits or more, and repeat, look like postcodes.
_CODE_DIGITS = 5
_AS_LEVELS = "or name it in categorical to keep its cells as levels."


def infer_field(
    name: str, column: Column, weights: Array | None, is_code: bool, is_quantity: bool
) -> tuple[Field, list[str]]:
    """Return a column's field, and warnings of what is in doubt.

    The user may have named it as codes, or as a quantity, which has a line or a cycle.
    """
    has_levels = is_code or (column.is_declared and not is_quantity)
    messages: list[str] = []
    if column.kind == TEXT and not has_levels:
        field, messages = _infer_from_text(name, column, weights, is_quantity)
        if field is not None:
            return field, messages
    if column.kind == TEXT and is_quantity and not column.is_ordered:
        raise ValueError(
            f"Column {name!r} holds text, so it cannot be linear or cyclic; convert it "
            "to numbers."
        )
    field = Field(name, column.kind, zones=list(column.zones), is_code=is_code)
    if not (has_levels or column.kind == TEXT):
        return field, []
    field = replace(field, is_categorical=True)
    if column.kind == TEXT:
        labels, codes = field.read(column)[0].as_categories()
        field = replace(field, has_digits=any(map(_DIGIT.search, labels)))
        totals = np.bincount(codes + 1, weights, len(labels) + 1)[1:]
        seen = [label for label, total in zip(labels, totals, strict=True) if total]
        spellings, doubtful = other_spellings(seen, totals[totals > 0])
        if not is_code:
            texts = (cell for cell in column.cells.tolist() if isinstance(cell, str))
            field = replace(
                field, markers=sorted(t for t in texts if is_missing_marker(t, True))
            )
        if not (is_code or column.is_ordered):
            field = replace(field, spellings=spellings)
            messages += [
                f"Column {name!r} has the levels {examples(doubtful)}, which are kept "
                f"apart. Spell them alike if they are one, {_AS_LEVELS}"
            ] * bool(doubtful)
    if column.is_ordered and not is_code:
        field = replace(field, order=field.read(column)[0].as_categories()[0])
    return field, messages


def _infer_from_text(
    name: str, column: Column, weights: Array | None, is_quantity: bool
) -> tuple[Field | None, list[str]]:
    """Return the field of text that is plainly something else, or None for levels."""
    totals = column.totals(weights)
    seen = sorted(
        zip(column.cells[totals > 0], totals[totals > 0], strict=True), key=str
    )
    markers = [cell for cell, _ in seen if is_missing_marker(str(cell))]
    seen = [each for each in seen if each[0] not in markers]
    cells, totals = [cell for cell, _ in seen], np.array([total for _, total in seen])
    n_words = sum(not _DIGIT.search(str(cell)) for cell in cells)
    if n_words >= len(cells) / 2:
        return None, []
    attempts = [
        _number_field(name, cells, totals),
        date_field(name, cells, totals),
        (Field(name, TIMES), ""),
        (Field(name, DURATIONS), ""),
    ]
    parsed = [field.parse(cells) for field, _ in attempts]
    are_read = np.array([[value is not None for value in each] for each in parsed])
    # "20210304" and "5 pm" could be numbers, but are more likely to be what they seem.
    best = max((1, 2, 3, 0), key=lambda k: totals[are_read[k]].sum()) * are_read.any()
    (field, doubt), is_read = attempts[best], are_read[best]
    unread = [str(cells[j]) for j in np.flatnonzero(~is_read)]
    if field.kind == NUMBERS and not is_quantity:
        read = [cells[j] for j in np.flatnonzero(is_read)]
        if any(_is_code(str(cell).strip()) for cell in read):
            return None, []
        if not column.is_untyped and _may_be_codes(read, markers + unread, column):
            return None, [
                f"Column {name!r} holds whole numbers as text, which are taken for "
                f"codes. Convert it to numbers if they are quantities, {_AS_LEVELS}"
            ] * (len(read) > 2)
    are_few = totals[~is_read].sum() <= MAX_UNREAD_SHARE * totals.sum()
    are_words = len(unread) == n_words <= _MAX_WORDS
    if unread and not (is_read.sum() >= MIN_EVIDENCE and (are_few or are_words)):
        n_like = max(is_read.sum(), sum(map(_is_number, cells)))
        return None, [
            f"Column {name!r} is taken for levels: much of it looks like {field.kind}, "
            f"but {examples(unread)} do not fit in. Convert it, {_AS_LEVELS}"
        ] * bool(n_like >= max(MIN_EVIDENCE, len(cells) / 4))
    messages = [f"Column {name!r} {doubt}"] * bool(doubt)
    if unread:
        messages.append(
            f"Column {name!r} is taken for {field.kind}, so cells such as "
            f"{examples(unread)} count as missing. Correct them, {_AS_LEVELS}"
        )
    zones = list(from_objects(parsed[best]).zones) if field.kind == DATES else []
    markers += unread[:_MAX_MARKERS]
    is_spelled = not all(
        _ISO[field.kind].fullmatch(c) for c in cells if isinstance(c, str)
    )
    return replace(field, markers=markers, zones=zones, is_spelled=is_spelled), messages


def _is_code(text: str) -> bool:
    """Tell whether digits have a leading zero, or are more than a float can hold."""
    is_digits = text.isdecimal() and len(text) > 1
    return is_digits and (text[0] == "0" or int(text[:20]) >= MAX_EXACT)


def _may_be_codes(
    numbers: Sequence[Any], others: Sequence[str], column: Column
) -> bool:
    """Tell whether whole numbers, among some other cells, are likely to be codes."""
    texts = [cell.strip() if isinstance(cell, str) else "" for cell in numbers]
    if not (texts and all(map(str.isdecimal, texts))):
        return False
    widths, n_rows = set(map(len, texts)), column.totals(None).sum()
    return (
        # With no odd cell to explain why they are text, the user has made them so.
        not others
        or any(_LETTERED.fullmatch(text) for text in others)
        or (
            len(widths) == 1 and min(widths) >= _CODE_DIGITS and n_rows > 2 * len(texts)
        )
    )


def _is_number(cell: Any) -> bool:
    return not all(map(math.isnan, split_number(str(cell))[1:]))


def _texts(cells: Sequence[Any], totals: Array) -> tuple[list[str], Array]:
    is_text = np.array([isinstance(cell, str) for cell in cells])
    return [cell for cell in cells if isinstance(cell, str)], totals[is_text]


def date_field(name: str, cells: Sequence[Any], totals: Array) -> tuple[Field, str]:
    """Choose the order of day and month, and say why it is in doubt if it is."""
    texts, totals = _texts(cells, totals)
    readings = [date_readings(text) for text in texts]
    open_ones = [j for j, each in enumerate(readings) if len(set(each)) > 1]
    if not open_ones:
        return Field(name, DATES), ""
    days = np.array(
        [[day.toordinal() if day else np.nan for day in readings[j]] for j in open_ones]
    ).T
    read = [totals[open_ones][~np.isnan(each)].sum() for each in days]
    best = [k for k in (1, 0, 2) if read[k] == max(read)]
    # Monthly dates have the same day.
    best.sort(key=lambda k: k == 2 or len({d.day for r in readings if (d := r[k])}) > 1)
    # Most days of a month could be years, but those would lie decades apart.
    if 2 in best:
        spans = [np.nanmax(days[k]) - np.nanmin(days[k]) for k in (2, best[0])]
        best = [2] * bool(spans[0] <= spans[1]) + best[:-1]
    field = Field(name, DATES, form=ORDERS[best[0]])
    if all(np.array_equal(days[k], days[best[0]], equal_nan=True) for k in best):
        return field, ""
    return field, (
        f"has dates such as {texts[open_ones[0]]!r}, which could be "
        f"{' or '.join(ORDERS[k] for k in best)}. They are read as {field.form}; to "
        "settle it, parse them first, as with pandas.to_datetime(..., format=...)."
    )


def _number_field(name: str, cells: Sequence[Any], totals: Array) -> tuple[Field, str]:
    """Choose the unit and the decimal mark, and say why that is in doubt if it is."""
    texts, text_totals = _texts(cells, totals)
    by_unit = defaultdict(float, {"": totals.sum() - text_totals.sum()})
    written, totals = [split_number(text) for text in texts], text_totals
    for each, total in zip(written, totals, strict=True):
        if each.by_point != 0 and not (math.isnan(each[1]) and math.isnan(each[2])):
            by_unit[each.unit] += total
    unit = max(by_unit.keys() - {""}, key=lambda u: (by_unit[u], u), default="")
    is_on_all = by_unit[unit] >= (1 - MAX_UNREAD_SHARE) * sum(by_unit.values())
    field = Field(name, NUMBERS, unit=unit if is_on_all or is_currency(unit) else "")
    points, commas = np.array([each[1:] for each in written]).reshape(-1, 2).T
    by_point, by_comma = (totals[~np.isnan(each)].sum() for each in (points, commas))
    if by_point != by_comma:
        return replace(field, form="." if by_point > by_comma else ","), ""
    is_open = (np.abs(points) > np.abs(commas)) | (np.abs(points) < np.abs(commas))
    if not is_open.any():
        return field, ""
    # Each mark has three digits behind it. Fractions would be written either all to
    # one length, or all without their last zeros.
    has_commas = bool((np.abs(points) > np.abs(commas)).any())
    grouped = (points if has_commas else commas)[is_open]
    are_thousands = (points == commas).any() and (grouped % 10 == 0).any()
    field = replace(field, form="," if are_thousands and not has_commas else ".")
    if are_thousands or not has_commas:
        return field, ""
    return field, (
        f"has numbers such as {texts[int(is_open.argmax())]!r}, whose comma could be a "
        "decimal mark. It is read as marking thousands; to settle it, parse them "
        "first, as with pandas.read_csv(..., thousands=..., decimal=...)."
    )
