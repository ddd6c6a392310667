"""Where results may be written: never over what they were made from."""

import os
from collections.abc import Mapping
from pathlib import Path

from ql_cms.errors import CmsError
from ql_cms.io.disk import FilePath, same_file
from ql_cms.io.market.folder import is_market_file


def check_destination(path: FilePath, inputs: Mapping[str, str], name: str = "") -> None:
    """`inputs` are paths by their part, with the folder under "market". `name` is an option's."""
    said, target = f"{name} {path}".strip(), Path(os.path.realpath(path))
    for part, source in inputs.items():
        if part != "market":
            if same_file(path, source):
                raise CmsError(f"{said} would overwrite an input, the {part}")
            continue
        held = [f for f in Path(source).glob("*") if is_market_file(f.name)]
        if any(same_file(path, file) for file in held):
            raise CmsError(f"{said} would overwrite an input, a file of the market")
        if same_file(target.parent, source) and is_market_file(target.name):
            raise CmsError(f"{said} would be read as a file of the market; give it another name")
    if not target.parent.is_dir():
        raise CmsError(f"{said}: cannot be written: its folder does not exist")
