"""Model files: a `Model` as versioned, readable JSON."""

import json
import re
from collections.abc import Mapping

from ql_cms.errors import CmsError, check_type
from ql_cms.io.disk import FilePath, write_atomic
from ql_cms.io.models.grid import StoredGrid, grid_from
from ql_cms.io.models.model import Model
from ql_cms.io.sheets.text import decode, read_bytes

_FORMAT, _VERSIONS = "ql-cms-model", (1, 2)
#: A model that has no grid and only these names is written as version 1, which 0.1.0 reads.
_IN_VERSION_1 = frozenset(
    re.findall(
        r"\S+",
        """linear-tsr swap-yield exact-yield parallel-shift non-parallel-shift implied-linear
        implied tilt-mapping hagan hagan-smile tilt coleman monte-carlo interpolated sabr matched
        power truncated mean_reversion normalise correlation_decay correlation_floor basis_beta a b
        k first_order basis_level basis_volatility basis_correlation libor_volatility
        libor_correlation method volatility1 volatility2 mean_reversion2 factor_correlation
        normal_basis_volatility cutoff thickness lower upper sabr_beta spread_correlation
        in_arrears_method""",
    )
)
_KEYS = ("format", "version", "model", "smile", "wings", "parameters", "calibration")


def save_model(
    path: FilePath, model: Model, calibration: Mapping[str, object] | None = None
) -> None:
    """Write a model as readable JSON, whole or not at all.

    The file is version 1, which release 0.1.0 reads, unless the model needs version 2.

    Args:
        path: The file. One that exists is replaced.
        model: Only the parameters that it was given are written. The `model` of a run's `Results`
            has every number in use.
        calibration: A record for people, of anything that JSON holds. Nothing reads it.

    Raises:
        CmsError: If JSON cannot hold the record, or the file cannot be written.

    Examples:
        >>> import json, pathlib
        >>> ql_cms.save_model("tsr.json", ql_cms.Model("linear-tsr", {"mean_reversion": 0.02}))
        >>> document = json.loads(pathlib.Path("tsr.json").read_text())
        >>> document["version"], document["parameters"]
        (1, {'mean_reversion': 0.02})
    """
    check_type(model, Model, "what is saved", "a Model")
    grids = {n: m.document() for n, m in model.parameters.items() if isinstance(m, StoredGrid)}
    names = {model.name, model.smile, model.wings, *model.parameters}
    version = 2 if grids or names - _IN_VERSION_1 else 1
    values = (_FORMAT, version, model.name, model.smile, model.wings, {**model.parameters, **grids})
    document = dict(zip(_KEYS, (*values, calibration), strict=True))
    try:
        text = json.dumps(document, indent=2, allow_nan=False)
    except (TypeError, ValueError) as error:
        raise CmsError(f"{path}: the calibration's record cannot be written: {error}") from None
    write_atomic(path, (text + "\n").encode())


def load_model(path: FilePath) -> Model:
    """Read a model file of version 1 or 2.

    Args:
        path: As `save_model` or `ql-cms calibrate --save` writes it.

    Returns:
        The model, without the file's record of its calibration.

    Raises:
        CmsError: If the file cannot be read, has a later version or a key that is unknown, missing
            or repeated, or holds a model that `Model` refuses.

    Examples:
        >>> model = ql_cms.Model("implied", {"correlation_decay": 0.03}, wings="continued")
        >>> ql_cms.save_model("implied.json", model)
        >>> ql_cms.load_model("implied.json") == model
        True
    """
    text = decode(str(path), read_bytes(path))
    try:
        document = json.loads(text, object_pairs_hook=_without_repeats)
        if not isinstance(document, dict) or document.get("format") != _FORMAT:
            raise CmsError("it is not a ql-cms model file")
        if document.get("version") not in _VERSIONS:
            found = document.get("version")
            raise CmsError(f"its format version is {found!r}, and this release reads 1 and 2")
        if unknown := set(document) - set(_KEYS):
            raise CmsError(f"the key {min(unknown)!r} is unknown")
        if missing := set(_KEYS[:-1]) - set(document):
            raise CmsError(f"the key {min(missing)!r} is missing")
        if not isinstance(document["parameters"], dict):
            raise CmsError("parameters must map names to values")
        parameters = {
            name: grid_from(mark, name) if isinstance(mark, dict) else mark
            for name, mark in document["parameters"].items()
        }
        return Model(document["model"], parameters, document["smile"], document["wings"])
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
