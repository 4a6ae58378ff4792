"""The public interface, and the layout of results, as plain data."""

import contextlib
import hashlib
import inspect
import io
import json
import re
from operator import attrgetter

import numpy as np
import pandas as pd
import traitlets
import xarray as xr

import meg_nb as mn
from meg_nb.cli import main

EXPLORER_METHODS = ("panel", "report", "save_settings", "load_settings")


def plain(value):
    return json.loads(json.dumps(value, default=lambda array: array.tolist()))


def public_names():
    names = {name: getattr(mn, name) for name in mn.__all__}
    for package in ("plots", "course", "datasets"):
        module = names[package]
        names |= {f"{package}.{name}": getattr(module, name) for name in module.__all__}
    return names


def named(name, explorer):
    """A name may leave `__all__`, as long as it works."""
    owner = explorer if name.startswith("Explorer.") else mn
    return attrgetter(name.removeprefix("Explorer."))(owner)


def signature(function):
    """The parameters in order, each as its kind and any default."""
    return {
        one.name: [one.kind.name, *([] if one.default is one.empty else [repr(one.default)])]
        for one in inspect.signature(function).parameters.values()
    }


def signatures(explorer):
    functions = public_names() | {f"Explorer.{n}": getattr(explorer, n) for n in EXPLORER_METHODS}
    return {
        name: signature(function)
        for name, function in functions.items()
        if callable(function) and function is not mn.MegWarning
    }


def widget(owner, release):
    if owner == "playground":
        return mn.playground(array="radial32")
    return mn.explore(release.recording if owner == "explorer" else release.opened("scan"))


def _choices(trait):
    if isinstance(trait, traitlets.Union):
        return [value for part in trait.trait_types for value in _choices(part)]
    if isinstance(trait, traitlets.List):
        return _choices(trait._trait)
    return list(trait.values) if isinstance(trait, traitlets.Enum) else []


def traits(widget, names):
    return {
        name: {
            "default": plain(widget.trait_defaults(name)),
            "choices": _choices(widget.traits()[name]),
        }
        for name in names
    }


def printed(*arguments):
    with contextlib.redirect_stdout(io.StringIO()) as output, contextlib.suppress(SystemExit):
        main([word for word in arguments if word])
    return output.getvalue()


def flags(command):
    return sorted(set(re.findall(r"(?<![\w-])--?[a-z][\w-]*", printed(command, "--help"))))


def layout(result):
    if isinstance(result, pd.DataFrame):
        return {"type": "table", "columns": list(result.columns)}
    if isinstance(result, xr.DataArray):
        return {"type": "array", "dims": list(result.dims)}
    if isinstance(result, xr.Dataset):
        return {
            "type": "dataset",
            "variables": {name: " ".join(one.dims) for name, one in result.data_vars.items()},
            "coords": {name: " ".join(one.dims) for name, one in result.coords.items()},
            "attrs": sorted(result.attrs),
        }
    return {"type": type(result).__name__, "keys": list(result.keys())}


def numbers(group, ds):
    return {label: np.ravel(values).astype(float) for label, values in group(ds)}


def contents(ds):
    """A digest of every variable and attribute."""

    def digest(*parts):
        return hashlib.sha256(json.dumps(plain(parts), sort_keys=True).encode()).hexdigest()[:12]

    found = {f"attrs.{name}": digest(value) for name, value in ds.attrs.items()}
    for name, variable in ds.variables.items():
        found[name] = digest(variable.dims, np.asarray(variable))
        found |= {f"{name}.{key}": digest(value) for key, value in variable.attrs.items()}
    return found
