"""Writes files so that a failure, such as a full disk, leaves the old one as it was."""

import contextlib
import errno
import os
import re
import shutil
import stat
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

# Even if one of these leads to a regular file, the process goes on writing to that very file.
_DESCRIPTOR = re.compile(r"/dev/std(out|err)|/(dev|proc/[^/]+)/fd/\d+")


@contextlib.contextmanager
def replacing(path: Path, kind: str, *, or_copy: bool = False) -> Iterator[BinaryIO]:
    """A new file that takes the place of `path`, and its permissions, once it is complete."""
    # Short, however long the name is. NumPy takes the suffix as a request to compress.
    name = f".{uuid.uuid4().hex}.partial{path.suffix[:8]}"
    path = path.resolve()  # a link stays a link
    partial = path.with_name(name)
    try:
        old = path.stat() if path.exists() else None
        if old is not None and not (stat.S_ISREG(old.st_mode) or stat.S_ISDIR(old.st_mode)):
            raise OSError(errno.EINVAL, "this is a pipe, a socket or a device; name a regular file")
        mode = 0o666 if old is None else 0o600
        with open(partial, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if old is not None:
            with contextlib.suppress(AttributeError, OSError):  # only some users may
                os.chown(partial, -1, old.st_gid)
                os.chown(partial, old.st_uid, -1)
            with contextlib.suppress(OSError):  # some file systems have no modes
                partial.chmod(stat.S_IMODE(old.st_mode))
        try:
            os.replace(partial, path)
        except OSError as error:  # `path` may be a mount, or another user's in a sticky folder
            if not or_copy or error.errno not in (errno.EBUSY, errno.EPERM, errno.EACCES):
                raise
            shutil.copyfile(partial, path)
    except OSError as error:
        raise OSError(
            error.errno, f"Cannot write the {kind}: {error.strerror}", str(path)
        ) from error
    finally:
        with contextlib.suppress(OSError):
            partial.unlink()


@contextlib.contextmanager
def destination(path: str | os.PathLike[str], kind: str) -> Iterator[str | os.PathLike[str]]:
    """Where to write text that is meant for `path`.

    That is a file of `replacing`, if possible. A stream, or a file that the user may not replace,
    is given back as it is, so that the system decides whether it can be written.
    """
    if isinstance(path, str | os.PathLike) and _is_replaceable(Path(path)):
        with replacing(Path(path), kind, or_copy=True) as file:
            yield file.name
    else:
        yield path


def _is_replaceable(path: Path) -> bool:
    if _DESCRIPTOR.fullmatch(os.path.abspath(path)):
        return False
    writable = all(os.access(each, os.W_OK) for each in (path, path.resolve().parent))
    return not path.exists() or (path.is_file() and writable)
