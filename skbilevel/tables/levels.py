"""Tells which labels name one level, and which say that a value is missing."""

from __future__ import annotations

import re
import unicodedata
from collections import defaultdict
from collections.abc import Callable, Sequence

import numpy as np

from skbilevel.optim.arrays import Array
from skbilevel.tables.column import NO_LEVEL
from skbilevel.tables.number_text import TRUTH_VALUES

# What programs, spreadsheets and people put in place of a value.
_NO_VALUE = (
    "n/a", "n.a", "n.a.", "nan", "nat", "null", "<na>", "\\n", "#n/a", "#div/0!",
    "#value!", "#ref!", "#name?", "#num!", "#null!",
)  # fmt: skip
# These could be levels, but among numbers or dates they are missing values too.
_NO_QUANTITY = (
    "na", "nd", "n/d", "n.d", "n.d.", "none", "nil", "missing", "unknown", "unk", "tbd",
    "tba", "not available", "not applicable", "not known", "not recorded", "no data",
    "0000-00-00", "0000-00-00 00:00:00",
)  # fmt: skip
# A spreadsheet fills a cell so if its number does not fit.
_OVERFLOW = re.compile("##+")
# Shorter labels may be codes in which case matters, such as "Aa" and "aa".
_MIN_WORD = 3
_WORD = re.compile(r"\w*[^\W\d]\w*")


def missing_markers(among_levels: bool) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """Return words for no value, and sets of characters of which any run means that."""
    if among_levels:
        return _NO_VALUE, ("?",)
    return _NO_VALUE + _NO_QUANTITY, ("?", "-\u2013\u2014.*_/")


def is_missing_marker(text: str, among_levels: bool = False) -> bool:
    """Tell whether some text says that there is no value."""
    text, (words, runs) = text.strip().lower(), missing_markers(among_levels)
    is_run = any(not text.strip(characters) for characters in runs)
    return is_run or text in words or bool(_OVERFLOW.fullmatch(text))


def _trimmed(label: str) -> str:
    return " ".join(unicodedata.normalize("NFC", label).split())


def _folded(label: str) -> str:
    return _trimmed(label).replace(" ", "").casefold()


def number_key(label: str, digits: int = 15) -> str:
    """Return one spelling for "7", "007" and "7.0", and for "True" and "1"."""
    try:
        return str(int(label))
    except ValueError:
        pass
    try:
        number = float(TRUTH_VALUES.get(label.strip().lower(), label))
    except ValueError:
        return label
    return str(int(number)) if number.is_integer() else f"{number:.{digits}g}"


#: Ever looser ways in which a new label may equal a known one.
LOOSE_KEYS = (_trimmed, _folded, number_key)


def other_spellings(
    labels: Sequence[str], totals: Array
) -> tuple[dict[str, str], list[str]]:
    """Map labels to their commonest spelling, and list some that may be one or two."""
    by_key = defaultdict(list)
    for number in np.argsort(-totals, kind="stable").tolist():
        by_key[_folded(labels[number])].append(labels[number])
    spellings, doubtful = {}, []
    for key, variants in by_key.items():
        if len(variants) == 1:
            continue
        # Case carries meaning if it follows no usual pattern, as in "aB3x" and "Ab3X".
        unusual = {
            text.replace(" ", "")
            for text in map(_trimmed, variants)
            if not all(
                w.islower() or w.isupper() or w.istitle() for w in _WORD.findall(text)
            )
        }
        is_word = sum(map(str.isalpha, key)) >= _MIN_WORD and len(unusual) <= 1
        firsts: dict[str, str] = {}
        for label in variants:
            first = firsts.setdefault(key if is_word else _trimmed(label), label)
            if first != label:
                spellings[label] = first
        if len(firsts) > 1:
            doubtful = list(firsts.values())
    return spellings, doubtful


def places_by_key(
    known: Sequence[str | None], key: Callable[[str], str]
) -> dict[str, int]:
    """Return the place of the label that has each key, or `NO_LEVEL` if several do."""
    places: dict[str, int] = {}
    for place, label in enumerate(known):
        if label is not None:
            own = key(label)
            places[own] = NO_LEVEL if own in places else place
    return places


def match_labels(
    labels: Sequence[str],
    known: Sequence[str | None],
    keys: Sequence[Callable[[str], str]],
) -> Array:
    """Return the place in `known` of each label and then of None, or `NO_LEVEL`.

    A label that is not there gets the place of the only one that has the same key.
    """
    places = {label: place for place, label in enumerate(known)}
    codes = np.array([places.get(label, NO_LEVEL) for label in (*labels, None)])
    for key in keys:
        if not len(unseen := np.flatnonzero(codes[:-1] == NO_LEVEL)):
            break
        by_key = places_by_key(known, key)
        codes[unseen] = [by_key.get(key(labels[j]), NO_LEVEL) for j in unseen.tolist()]
    return codes
