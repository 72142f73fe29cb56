"""Saving and loading a model."""

import contextlib
import json
import os
from pathlib import Path
from typing import Any

import jax
import msgspec
import numpy as np

from elvjax.errors import InputError
from elvjax.io.limits import check_limit
from elvjax.io.models.document import Node, Range
from elvjax.io.models.format import from_document, to_document
from elvjax.io.models.migrations import MIGRATIONS
from elvjax.io.writing import FilePath, write_file
from elvjax.model.model import Model
from elvjax.programs.precision import require_float64
from elvjax.programs.tracing import require_concrete

FORMAT = "elvjax-model"
VERSION = len(MIGRATIONS) + 1

_CURE = "Restore it from a copy, or make it again with `elvjax calibrate`."


def save(model: Model, path: FilePath) -> None:
    """Write a model as JSON, to the last bit. If that fails, an earlier file stays whole."""
    if not isinstance(model, Model):
        raise InputError(f"Give a Model first, not a {type(model).__name__}. A fit's is fit.model.")
    require_concrete(model, "A model cannot be saved under jit, grad or vmap. Save it outside.")
    document = {"format": FORMAT, "version": VERSION} | to_document(jax.device_get(model))
    # A file that `load` would refuse must not replace a sound one.
    from_document(Node(document, ("This model cannot be saved", f"{path} was not written.")))
    lines = (
        f'"{key}": {json.dumps(value, separators=(",", ":"), default=_as_lists)}'
        for key, value in document.items()
    )
    write_file(path, "{\n" + ",\n".join(lines) + "\n}\n")


def load(path: FilePath) -> Model:
    """The model in a file that this or any earlier version of elvjax saved."""
    require_float64()
    document = _read_json(path)
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise _foreign(path)
    root = Node(document, (f"{path} is damaged", _CURE))
    version = root["version"].integers((), Range(1, 1e9))
    if version > VERSION:
        raise InputError(
            f"{path} is a model file of version {version}, and this elvjax reads up to version "
            f"{VERSION}. Upgrade elvjax, or calibrate again with this one."
        )
    for migrate in MIGRATIONS[version - 1 :]:
        root = Node(migrate(root), root.complaint)
    return jax.device_put(from_document(root))


def _as_lists(array: Any) -> Any:
    return np.asarray(array).tolist()


def _read_json(path: FilePath) -> Any:
    try:
        file = Path(os.path.expanduser(path))
        check_limit("bytes", file.stat().st_size, str(path))
        with file.open("rb") as stream:
            start = stream.read(4096)
            if b"{" not in start:
                raise _foreign(path)
            data = start + stream.read()
    except FileNotFoundError:
        raise InputError(f"{path} does not exist. Check the path.") from None
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}. Give a model file.") from None
    # msgspec is four times as fast, but json also reads NaN and a byte order mark.
    with contextlib.suppress(ValueError, RecursionError, msgspec.MsgspecError):
        return msgspec.json.decode(data)
    try:
        return json.loads(data)
    except (ValueError, RecursionError) as error:
        if FORMAT.encode() not in start:
            raise _foreign(path) from None
        raise InputError(f"{path} is damaged or cut short ({error}). {_CURE}") from None


def _foreign(path: FilePath) -> InputError:
    return InputError(
        f"{path} is not an elvjax model. Give the file that `elvjax calibrate --out` wrote."
    )
