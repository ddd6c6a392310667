"""Paths, and writing a file whole or not at all."""

import os
import shutil
import uuid
from contextlib import suppress
from pathlib import Path

from ql_cms.errors import CmsError

FilePath = str | os.PathLike[str]


def write_atomic(path: FilePath, data: bytes) -> None:
    """Replace a file's content in one step, so that a failure leaves it as it was."""
    try:
        if os.path.exists(path) and not os.path.isfile(path):
            raise CmsError(f"{path}: cannot be written: not a regular file")
        target = Path(os.path.realpath(path))  # through a link, rather than over it
        draft = target.with_name(f".{uuid.uuid4().hex}.tmp")
        try:
            with open(draft, "xb") as file:
                with suppress(FileNotFoundError):
                    shutil.copymode(target, draft)
                file.write(data)
                file.flush()
                os.fsync(file.fileno())
            os.replace(draft, target)
        finally:
            draft.unlink(missing_ok=True)
    except (OSError, ValueError) as error:
        raise CmsError(f"{path}: cannot be written: {getattr(error, 'strerror', error)}") from error


def same_file(first: FilePath, second: FilePath) -> bool:
    """Through links, and in any letter case where the disk ignores it. Neither need exist."""
    try:
        return os.path.samefile(first, second)
    except (OSError, ValueError):
        return os.path.normcase(os.path.realpath(first)) == os.path.normcase(
            os.path.realpath(second)
        )
