"""Any supported file as chunks of rows. The format is told from the content, never the name."""

import re
import tempfile
from collections.abc import Iterator

import pyarrow as pa

from streamlda._files.delimited import read_delimited
from streamlda._files.numbers import Numbers
from streamlda._files.plan import Chunk
from streamlda._files.source import FileError, Source, Text, gunzip, peek
from streamlda._files.typed import read_json_lines, read_parquet, read_xlsx


def _has_magic(head: bytes) -> bool:
    return len(head) >= 8 or b"\n" in head[3:]


def read(source: Source, numbers: Numbers) -> Iterator[Chunk]:
    """A chunk may be empty: that is how an idle pipe lets its reader do other things."""
    # Otherwise Arrow takes over SIGINT and SIGTERM while it parses, and cancels or swallows them.
    pa.enable_signal_handlers(False)
    plan, name = numbers.plan, source.name
    with source.file:
        head, blocks = peek(source.blocks(), _has_magic)
        zipped = head.startswith(b"\x1f\x8b")
        if zipped:
            head, blocks = peek(gunzip(blocks, name), _has_magic)
        if head.startswith(b"\xd0\xcf\x11\xe0"):
            raise FileError(
                f"{name}: this is an old or encrypted Excel workbook. Save it as xlsx or CSV"
            )
        if head.startswith((b"PAR1\x15", b"PK\x03\x04")):
            reader = read_parquet if head.startswith(b"PAR1") else read_xlsx
            if source.size is not None and not zipped:
                yield from reader(source.file, name, plan, numbers)
                return
            with tempfile.TemporaryFile() as spool:  # both formats have their index at the end
                spool.writelines(blocks)
                yield from reader(spool, name, plan, numbers)
            return
        text = Text(blocks, name, plan.encoding)
        while not re.match(rb"\s*\S\s*\S", text.rest) and text.fill():
            pass
        json_like = re.match(rb'\s*(\{\s*["}]|\[\s*\{)', text.rest)
        yield from (read_json_lines if json_like else read_delimited)(text, plan, numbers)
