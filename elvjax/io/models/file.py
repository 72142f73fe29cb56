"""Saving and loading a model."""

import codecs
import os
from pathlib import Path
from typing import Any

import jax
import msgspec
import numpy as np

from elvjax.errors import InputError
from elvjax.io.limits import check_limit
from elvjax.io.models.document import Count, Damage, checked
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
    encode = msgspec.json.Encoder(enc_hook=lambda array: np.asarray(array).tolist()).encode
    lines = (b'"%s": %s' % (key.encode(), encode(value)) for key, value in document.items())
    data = b"{\n" + b",\n".join(lines) + b"\n}\n"
    try:  # a file that `load` would refuse must not replace a sound one
        from_document(msgspec.json.decode(data))
    except Damage as error:
        raise InputError(f"This model cannot be saved: {error}. {path} was not written.") from None
    write_file(path, data)


def load(path: FilePath) -> Model:
    """The model in a file that this or any earlier version of elvjax saved."""
    require_float64()
    document = _read_json(path)
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise _foreign(path)
    try:
        version = checked(document.get("version"), Count, "version")
        if version > VERSION:
            raise InputError(
                f"{path} is a model file of version {version}, and this elvjax reads up to version "
                f"{VERSION}. Upgrade elvjax, or calibrate again with this one."
            )
        for migrate in MIGRATIONS[version - 1 :]:
            document = migrate(document)
        return jax.device_put(from_document(document))
    except Damage as error:
        raise InputError(f"{path} is damaged: {error}. {_CURE}") from None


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
    try:
        return msgspec.json.decode(data.removeprefix(codecs.BOM_UTF8))
    except (ValueError, RecursionError, msgspec.MsgspecError) as error:
        if FORMAT.encode() not in start:
            raise _foreign(path) from None
        raise InputError(f"{path} is damaged or cut short ({error}). {_CURE}") from None


def _foreign(path: FilePath) -> InputError:
    return InputError(
        f"{path} is not an elvjax model. Give the file that `elvjax calibrate --out` wrote."
    )
