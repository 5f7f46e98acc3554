"""An objective's extra outputs as JSON values, and back. Nothing is pickled."""

import base64
import contextlib
import dataclasses
import io
import math
from collections.abc import Mapping
from typing import Any

import numpy as np


def to_json(aux: Any) -> Any:
    """Records become dicts, and arrays NumPy's. What has no such form becomes its text."""
    if type(aux) in (str, int, bool, type(None)):
        return aux
    if type(aux) is float:
        return aux if math.isfinite(aux) else {"float": repr(aux)}
    if dataclasses.is_dataclass(aux) and not isinstance(aux, type):
        aux = {field.name: getattr(aux, field.name, None) for field in dataclasses.fields(aux)}
    elif isinstance(aux, tuple) and hasattr(aux, "_fields"):
        aux = dict(zip(aux._fields, aux, strict=True))
    if isinstance(aux, Mapping):
        return {"dict": [[to_json(key), to_json(value)] for key, value in aux.items()]}
    if isinstance(aux, list | tuple):
        items = list(map(to_json, aux))
        return items if isinstance(aux, list) else {"tuple": items}
    if hasattr(aux, "__array__"):
        with contextlib.suppress(Exception):  # whatever it is, the evaluation must be saved
            np.save(file := io.BytesIO(), np.asarray(aux), allow_pickle=False)
            return {"array": base64.b64encode(file.getvalue()).decode()}
    return repr(aux)


def from_json(value: Any) -> Any:
    match value:
        case list():
            return list(map(from_json, value))
        case {"float": text}:
            return float(text)
        case {"dict": pairs}:
            return {_hashable(from_json(key)): from_json(item) for key, item in pairs}
        case {"tuple": items}:
            return tuple(map(from_json, items))
        case {"array": text}:
            return np.load(io.BytesIO(base64.b64decode(text, validate=True)))[()]
    return value


def _hashable(key: Any) -> Any:
    """A record that served as a key has come back as a dict."""
    return tuple(map(_hashable, key.values())) if isinstance(key, dict) else key
