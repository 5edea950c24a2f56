"""Files that are there whole or not at all."""

import errno
import os
import uuid
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

# Bytes, or the parts that they are made of.
Content = bytes | bytearray | Sequence[bytes | bytearray | memoryview]
# How network shares, FUSE mounts and unreadable folders say that they cannot sync one, as opposed to having failed to.
_CANNOT_SYNC = {errno.EINVAL, errno.ENOTSUP, errno.EOPNOTSUPP, errno.ENOSYS, errno.EBADF, errno.EACCES, errno.EPERM}


def write_atomically(path: Path, data: Content, draft: Path | None = None, durably: bool = False) -> None:
    """Write `draft`, which must not exist, and rename it. If `durably`, the file survives a loss of power too."""
    # TensorBoard reads any file with "tfevents" in its name, so the draft is not named after its target.
    draft = draft or path.parent / f".{uuid.uuid4().hex}.draft"
    try:
        with draft.open("xb") as file:
            file.writelines([data] if isinstance(data, bytes | bytearray) else data)
            if durably:
                file.flush()
                os.fsync(file.fileno())
        draft.replace(path)
    except BaseException:
        with suppress(OSError):
            draft.unlink()
        raise
    if durably:
        sync_folder(path.parent)


def make_folder_durably(folder: Path) -> None:
    """With its parents. A new folder survives a loss of power only once the one that holds it is synced."""
    folder = folder.absolute()
    new = [folder, *(parent for parent in folder.parents if not parent.exists())]
    folder.mkdir(parents=True, exist_ok=True)
    for each in new:
        sync_folder(each.parent)


def sync_folder(folder: Path) -> None:
    """Where the system can: Windows and some file systems have no way to."""
    if os.name != "posix":
        return
    try:
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
    except OSError as error:
        if error.errno not in _CANNOT_SYNC:
            raise
