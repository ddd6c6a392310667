"""A folder to start from."""

import os
from contextlib import ExitStack
from pathlib import Path

from ql_cms.errors import CmsError, check_type
from ql_cms.io.disk import FilePath, write_atomic
from ql_cms.io.market.folder import is_market_file
from ql_cms.io.models.file import save_model
from ql_cms.io.models.model import Model

SAMPLE = Path(__file__).parents[1] / "sample"
"""The folder of a made-up EUR market, as a `pathlib.Path`. It is not market data.

It also holds `trades.csv` and `scenarios.csv`. `init_folder` writes a copy to edit.

Examples:
    >>> sorted(path.name for path in ql_cms.SAMPLE.glob("c*.csv"))
    ['cms_spreads.csv', 'correlations.csv', 'curves.csv']
"""
RECOMMENDED = Model("implied", wings="continued")
_NO_FIXINGS = (
    b"# Past fixings that unpaid coupons need; `ql-cms check` lists them.\nindex,date,rate\n"
)


def init_folder(folder: FilePath) -> list[Path]:
    """Write a made-up market, trades, scenarios and the recommended model.json, to edit.

    This is `ql-cms init`. Nothing is overwritten, and a failure leaves no file.

    Args:
        folder: It is made if need be.

    Returns:
        The paths written.

    Raises:
        CmsError: If the folder holds any of those files or another market's, or cannot be written.

    Examples:
        >>> paths = ql_cms.init_folder("starter")
        >>> model = ql_cms.load_model("starter/model.json")
        >>> len(paths), model.name, model.wings
        (9, 'implied', 'continued')
    """
    check_type(folder, str | os.PathLike, "the folder", "a path")
    root, files = Path(folder), {"fixings.csv": _NO_FIXINGS}
    files |= {f.name: f.read_bytes() for f in SAMPLE.iterdir() if f.suffix in (".csv", ".toml")}
    paths = [root / name for name in sorted([*files, "model.json"])]
    try:
        root.mkdir(parents=True, exist_ok=True)
        held = [name for name in os.listdir(root) if is_market_file(name)]
    except (OSError, ValueError) as error:
        raise CmsError(f"{folder}: cannot be made: {getattr(error, 'strerror', error)}") from error
    if taken := sorted({*held, *(path.name for path in paths if os.path.lexists(path))}):
        raise CmsError(f"{folder}: already holds {', '.join(taken)}; give a new folder")
    with ExitStack() as undo:
        for path in paths:
            undo.callback(path.unlink, missing_ok=True)
            if path.name in files:
                write_atomic(path, files[path.name])
            else:
                save_model(path, RECOMMENDED)
        undo.pop_all()
    return paths
