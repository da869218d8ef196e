"""Describes the public interface as JSON, and finds what a later one has broken."""

import dataclasses
import importlib
import inspect

MODULES = ["skbilevel", "skbilevel.plot"]
#: The documented methods. The others are how the solvers talk to one another.
METHODS = [
    "fit",
    "predict",
    "predict_proba",
    "predict_log_proba",
    "decision_function",
    "predict_terms",
    "predict_interval",
    "predict_quantiles",
    "summary",
    "term_table",
    "to_sql",
    "score",
    "transform",
    "fit_transform",
    "get_feature_names_out",
    "from_estimator",
    "plot",
    "minimax",
]
LOSS_METHODS = ["value", "gradient", "curvature", "link", "check_target"]
POSITIONAL = {"POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD"}
VARIADIC = {"VAR_POSITIONAL": "*", "VAR_KEYWORD": "**"}


def describe_signature(function):
    """Map each parameter's name to its kind and its default's repr, in their order."""
    fields = dataclasses.fields(function) if dataclasses.is_dataclass(function) else ()
    made = {
        field.name: field.default_factory()
        for field in fields
        if field.default_factory is not dataclasses.MISSING
    }
    described = {}
    for name, parameter in inspect.signature(function).parameters.items():
        kind, default = parameter.kind.name, made.get(name, parameter.default)
        # No caller can see the name of *args or **kwargs.
        described[VARIADIC.get(kind, name)] = {"kind": kind} | (
            {} if default is parameter.empty else {"default": repr(default)}
        )
    return described


def describe_name(value, stored_classes=()):
    """Describe a function or a class. Only `stored_classes` are tied to a module."""
    described = {"parameters": describe_signature(value)}
    if not inspect.isclass(value):
        return described
    if f"{value.__module__}.{value.__qualname__}" in stored_classes:
        described["module"] = value.__module__
    is_loss = any(base.__name__ == "Loss" for base in value.__mro__)
    described["methods"] = {
        name: describe_signature(getattr(value, name))
        for name in METHODS + (LOSS_METHODS if is_loss else [])
        if hasattr(value, name)
    }
    described["abstract"] = sorted(getattr(value, "__abstractmethods__", ()))
    if dataclasses.is_dataclass(value):
        described["fields"] = [field.name for field in dataclasses.fields(value)]
    return described


def describe_interface(stored_classes):
    return {
        f"{module.__name__}.{name}": describe_name(
            getattr(module, name), stored_classes
        )
        for module in map(importlib.import_module, MODULES)
        for name in module.__all__
    }


def signature_breaks(released, function):
    """List what would break a call that was written against the released signature."""
    current, breaks = describe_signature(function), []
    for position, (name, old) in enumerate(released.items()):
        if (new := current.get(name)) is None:
            breaks.append(f"{name} is gone")
            continue
        if new["kind"] != old["kind"]:
            breaks.append(f"{name} is no longer {old['kind']}")
        elif old["kind"] in POSITIONAL and list(current).index(name) != position:
            breaks.append(f"{name} is no longer at position {position}")
        if "default" in old and new.get("default") != old["default"]:
            breaks.append(f"{name} no longer defaults to {old['default']}")
    for name, new in current.items():
        if not (name in released or "default" in new or new["kind"] in VARIADIC):
            breaks.append(f"{name} is new and has no default")
    kept = [name for name in current if name in released]
    if kept != [name for name in released if name in current]:
        breaks.append("the parameters are in another order")
    return breaks


def name_breaks(released, value):
    """List what a function or a class has lost since it was described."""
    breaks = signature_breaks(released["parameters"], value)
    if value.__module__ != released.get("module", value.__module__):
        breaks.append(f"it has moved from {released['module']}")
    for name, signature in released.get("methods", {}).items():
        if hasattr(value, name):
            found = signature_breaks(signature, getattr(value, name))
            breaks += [f"{name}: {each}" for each in found]
        else:
            breaks.append(f"the method {name} is gone")
    # A user's subclass could no longer be instantiated.
    for name in sorted(getattr(value, "__abstractmethods__", ())):
        if name not in released["abstract"]:
            breaks.append(f"the method {name} has become abstract")
    fields = getattr(value, "__dataclass_fields__", {})
    for name in released.get("fields", ()):
        if name not in fields:
            breaks.append(f"the field {name} is gone")
    return breaks
