"""Reading a shard file, and replacing any file atomically and durably."""

import contextlib
import os
import secrets
import stat
from pathlib import Path

from streamlda._state.shard import HEAD_BYTES, check_head

PathLike = str | os.PathLike[str]


def read_shard(path: PathLike) -> bytes:
    """A shard file's bytes. A large file of another kind is refused without being read."""
    with open(path, "rb") as file:
        head, status = file.read(HEAD_BYTES), os.fstat(file.fileno())
        if stat.S_ISREG(status.st_mode):
            check_head(head, status.st_size)
        return head + file.read()


def write_atomically(path: PathLike, data: bytes) -> None:
    """Whatever happens, the path holds all of the old contents or all of the new."""
    target = Path(os.path.realpath(path))  # write through a symbolic link, not over it
    if target.exists() and not target.is_file():
        raise OSError(f"{os.fspath(path)} exists and is not a regular file")
    temporary = target.with_name(f".{target.name[:50]}.{secrets.token_hex(6)}.tmp")
    try:
        with open(temporary, "xb") as file:
            with contextlib.suppress(FileNotFoundError):
                temporary.chmod(stat.S_IMODE(target.stat().st_mode))
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        os.replace(temporary, target)
    except BaseException as error:
        with contextlib.suppress(OSError):
            temporary.unlink()
        if isinstance(error, OSError) and error.errno:
            raise OSError(error.errno, error.strerror, os.fspath(path)) from None
        raise
    if os.name == "posix":  # the rename is durable only once its folder is
        folder = os.open(target.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)
