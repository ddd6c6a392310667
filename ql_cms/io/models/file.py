"""Model files: a `Model` as versioned, readable JSON."""

import json
from collections.abc import Mapping

from ql_cms.errors import CmsError
from ql_cms.io.disk import FilePath, write_atomic
from ql_cms.io.models.model import Model
from ql_cms.io.sheets.text import decode, read_bytes

_FORMAT, _VERSION = "ql-cms-model", 1
_KEYS = ("format", "version", "model", "smile", "wings", "parameters", "calibration")


def save_model(
    path: FilePath, model: Model, calibration: Mapping[str, object] | None = None
) -> None:
    """Write it whole or not at all. `calibration` is a record for people; nothing reads it."""
    values = (_FORMAT, _VERSION, model.name, model.smile, model.wings, dict(model.parameters))
    document = dict(zip(_KEYS, (*values, calibration), strict=True))
    write_atomic(path, (json.dumps(document, indent=2, allow_nan=False) + "\n").encode())


def load_model(path: FilePath) -> Model:
    text = decode(str(path), read_bytes(path))
    try:
        document = json.loads(text, object_pairs_hook=_without_repeats)
        if not isinstance(document, dict) or document.get("format") != _FORMAT:
            raise CmsError("it is not a ql-cms model file")
        if document.get("version") != _VERSION:
            found = document.get("version")
            raise CmsError(f"its format version is {found!r}, and this release reads {_VERSION}")
        if unknown := set(document) - set(_KEYS):
            raise CmsError(f"the key {min(unknown)!r} is unknown")
        if missing := set(_KEYS[:-1]) - set(document):
            raise CmsError(f"the key {min(missing)!r} is missing")
        if not isinstance(document["parameters"], dict):
            raise CmsError("parameters must map names to values")
        return Model(*(document[key] for key in ("model", "parameters", "smile", "wings")))
    except json.JSONDecodeError as error:
        raise CmsError(f"{path}, line {error.lineno}, column {error.colno}: {error.msg}") from None
    except (CmsError, ValueError, OverflowError, RecursionError) as error:
        raise CmsError(f"{path}: {error}") from None


def _without_repeats(pairs: list[tuple[str, object]]) -> dict[str, object]:
    found: dict[str, object] = {}
    for key, value in pairs:
        if key in found:
            raise CmsError(f"the key {key!r} is repeated")
        found[key] = value
    return found
