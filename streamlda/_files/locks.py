"""Locks beside a state file. The system frees them if their holder dies."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from filelock import BaseFileLock, FileLock, Timeout


def _lock(path: str, purpose: str) -> BaseFileLock:
    target = Path(os.path.realpath(path))
    return FileLock(target.with_name(f".{target.name[:200]}.{purpose}"), thread_local=False)


def claim(path: str) -> BaseFileLock:
    """A server's hold on a state, for as long as it runs."""
    lock = _lock(path, "served")
    try:
        lock.acquire(blocking=False)
    except Timeout:
        raise ValueError(
            f"{path} is being served. Send rows to the server, or stop it first"
        ) from None
    return lock


@contextmanager
def locked(path: str) -> Iterator[None]:
    """Held from reading a state to replacing it."""
    with _lock(path, "lock"):
        if os.path.exists(_lock(path, "served").lock_file):
            claim(path).release()
        yield
