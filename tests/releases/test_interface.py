"""A program that was written against a release keeps working."""

import importlib
import json
from abc import ABC, abstractmethod
from dataclasses import dataclass, field

import pytest

from tests.releases.archive import FOLDER, full_name
from tests.releases.interface import (
    describe_name,
    describe_signature,
    name_breaks,
    signature_breaks,
)

RELEASED = [
    pytest.param(name, described, id=f"{path.parent.name}-{name}")
    for path in sorted(FOLDER.glob("*/interface.json"))
    for name, described in json.loads(path.read_text()).items()
]


def test_every_release_has_its_interface_and_its_models():
    with_interface = {path.parent.name for path in FOLDER.glob("*/interface.json")}
    assert with_interface >= {"6722433", "cc425b8", "709dc0d"}
    assert with_interface == {path.parent.name for path in FOLDER.glob("*/*.tar.xz")}


@pytest.mark.parametrize(("path", "released"), RELEASED)
def test_a_released_name_is_still_there_as_it_was(path, released):
    module_name, _, name = path.rpartition(".")
    module = importlib.import_module(module_name)
    assert name in module.__all__
    assert name_breaks(released, getattr(module, name)) == []


SIGNATURE = describe_signature(lambda X, y=None, *, tol=0.1, cv=5, **params: None)


@pytest.mark.parametrize(
    ("later", "expected"),
    [
        (lambda X, y=None, *, cv=5, **params: None, "tol is gone"),
        (lambda X, y=None, *, tol=0.1, cv=5: None, "** is gone"),
        (lambda rows, y=None, *, tol=0.1, cv=5, **params: None, "X is gone"),
        (
            lambda X, y=None, *, tol=0.2, cv=5, **params: None,
            "tol no longer defaults to 0.1",
        ),
        (
            lambda X, y, *, tol=0.1, cv=5, **params: None,
            "y no longer defaults to None",
        ),
        (
            lambda X, *, y=None, tol=0.1, cv=5, **params: None,
            "y is no longer POSITIONAL_OR_KEYWORD",
        ),
        (
            lambda X, new=0, y=None, *, tol=0.1, cv=5, **params: None,
            "y is no longer at position 1",
        ),
        (
            lambda X, y=None, *, cv=5, tol=0.1, **params: None,
            "the parameters are in another order",
        ),
        (
            lambda X, y=None, *, new, tol=0.1, cv=5, **params: None,
            "new is new and has no default",
        ),
    ],
)
def test_the_check_finds_a_broken_signature(later, expected):
    assert expected in signature_breaks(SIGNATURE, later)


@pytest.mark.parametrize(
    "later",
    [
        lambda X, y=None, new=0, *, tol=0.1, cv=5, **params: None,
        lambda X, y=None, *, tol=0.1, new=0, cv=5, **params: None,
        lambda X=None, y=None, *, tol=0.1, cv=5, **kwargs: None,
    ],
)
def test_the_check_allows_what_breaks_no_call(later):
    assert signature_breaks(SIGNATURE, later) == []


def test_the_check_finds_a_broken_class():
    @dataclass
    class Released:
        size: int
        steps: list = field(default_factory=list)

        def fit(self, X): ...

        def predict(self, X): ...

    class Later(ABC):
        __module__ = "elsewhere"

        def __init__(self, size, steps=()):
            self.size = size

        @abstractmethod
        def fit(self, X, y): ...

    released = describe_name(Released, [full_name(Released)])
    assert name_breaks(released, Released) == []
    assert name_breaks(released, Later) == [
        "steps no longer defaults to []",
        f"it has moved from {__name__}",
        "fit: y is new and has no default",
        "the method predict is gone",
        "the method fit has become abstract",
        "the field size is gone",
        "the field steps is gone",
    ]
