"""CSV and TSV. The stream is cut at the ends of rows, and Arrow parses each block."""

import csv
import io
import re
from collections.abc import Iterator
from functools import partial
from itertools import islice
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.csv

from streamlda._files.numbers import Numbers
from streamlda._files.plan import Chunk, Plan
from streamlda._files.source import MAX_RECORD_BYTES, FileError, Text

DELIMITERS = ",;\t|"
HEADER_WITHIN = 50  # lines
csv.field_size_limit(2 * MAX_RECORD_BYTES)


def _records(data: bytes, delimiter: str, padded: bool = False) -> Iterator[tuple[int, list[str]]]:
    """Each row that is not an empty line, with the number of lines before it."""
    reader, before = (
        csv.reader(io.StringIO(data.decode()), delimiter=delimiter, skipinitialspace=padded),
        0,
    )
    for row in reader:
        if row:
            yield before, row
        before = reader.line_num


def _whole_rows(data: bytes, delimiter: str, count: str = "*") -> int:
    """How many bytes the complete rows take. A line end inside quotes does not end a row."""
    end = data.rfind(b"\n") + 1
    if count == "*" and (b'"' not in data or data.count(b'"', 0, end) % 2 == 0):
        return end
    d = re.escape(delimiter)
    cell = rf'(?:"(?:[^"]++|"")*+"|(?!"))[^{d}\n]*+'
    match = re.match(rf"(?:{cell}(?:{d}{cell})*+\n){count}+".encode(), data)
    return match.end() if match else 0


def _find_header(text: Text, plan: Plan) -> tuple[str, list[str], bool]:
    """The delimiter and the header, after any title. Also whether the stream goes on."""
    passed: list[list[str]] = []
    delimiters, more = plan.delimiter or DELIMITERS, True
    while text.line <= HEADER_WITHIN:
        if b"\n" not in text.rest:
            if not more:
                break
            more = text.fill()
            continue
        options: list[tuple[int, int, int, str, list[str], int]] = []
        for delimiter in delimiters:
            size = _whole_rows(text.rest[: 2**20], delimiter, "?") or text.rest.index(b"\n") + 1
            _, cells = next(_records(text.rest[:size], delimiter, delimiter != " "), (0, []))
            options.append(
                (plan.header_score(cells), len(cells), -len(options), delimiter, cells, size)
            )
        score, _, _, delimiter, cells, size = max(options)
        _, line = text.take(size if score else text.rest.index(b"\n") + 1)
        if score:
            if any(
                len(row) == len(cells)
                and sum(bool(re.match(r"-?\d", c)) for c in row) > len(row) / 2
                for row in passed
            ):
                raise FileError(
                    f"{text.name}, line {text.line - 1}: the header comes after rows of data"
                )
            return delimiter, cells, more
        if hint := re.fullmatch(rb'"?sep=([ -~\t])"?\n', line):  # Excel's own
            delimiters = plan.delimiter or hint[1].decode()
        passed.append(cells)
    raise plan.no_header(text.name, passed)


def read_delimited(text: Text, plan: Plan, numbers: Numbers) -> Iterator[Chunk]:
    delimiter, header, more = _find_header(text, plan)
    numbers.delimiter = delimiter
    place, shaped = f"{text.name}, line {text.line - 1}", False
    plan.name_columns(header, place)
    while True:
        line, data = text.take(_whole_rows(text.rest, delimiter))
        if data and not data.isspace():
            if not shaped:
                header, shaped = _shaped(header, data, delimiter), True
            yield _parse(
                data, line, text.name, plan.name_columns(header, place), delimiter, numbers
            )
        else:
            yield Chunk({}, 0, str)
        if not more:
            break
        more = text.fill()
    if text.rest:
        raise FileError(f"{text.name}, line {text.line}: a quote is opened and never closed")


def _shaped(header: list[str], data: bytes, delimiter: str) -> list[str]:
    """The header, made to fit rows that all have R's row names or a delimiter more or less."""
    rows = [row for _, row in islice(_records(data, delimiter), 50) if "".join(row).strip()]
    widths = {len(row) for row in rows}
    if widths == {len(header) + 1}:
        if not any(row[-1].strip() for row in rows):
            return [*header, ""]
        # Row names are distinct, and quoted or counting up. An unquoted decimal comma is neither.
        firsts = [row[0] for row in rows]
        counting = firsts == [str(i) for i in range(1, len(rows) + 1)] and len(rows) > 1
        if counting or (data.lstrip().startswith(b'"') and len(set(firsts)) == len(rows)):
            return ["", *header]
    return header[:-1] if widths == {len(header) - 1} and not header[-1].strip() else header


def _parse(
    data: bytes, line: int, file: str, names: list[str | None], delimiter: str, numbers: Numbers
) -> Chunk:
    plan, keys = numbers.plan, [str(j) for j in range(len(names))]

    def rows() -> Iterator[tuple[int, list[str]]]:
        return (
            (line + at, row)
            for at, row in _records(data, delimiter)
            if len(row) == len(keys) or "".join(row).strip()
        )

    def where(i: int) -> str:
        return f"{file}, line {next(islice(rows(), i, None), (line,))[0]}"

    def read(types: dict[str, Any], on_ragged: Any = None, **options: Any) -> pa.Table:
        return pyarrow.csv.read_csv(
            pa.py_buffer(data),
            pyarrow.csv.ReadOptions(
                column_names=keys,
                block_size=len(data) if on_ragged else 2**19,
                use_threads=not on_ragged,
            ),
            pyarrow.csv.ParseOptions(
                delimiter=delimiter, newlines_in_values=b'"' in data, invalid_row_handler=on_ragged
            ),
            pyarrow.csv.ConvertOptions(
                column_types=dict.fromkeys(keys, pa.string()) | types, **options
            ),
        )

    table, decimal = None, numbers.likely_decimal(data)
    if decimal:
        numeric = {
            k: pa.float64()
            for k, name in zip(keys, names, strict=True)
            if name and plan.is_numeric(name) and name not in plan.keep
        }
        try:
            table = read(numeric, decimal_point=decimal, null_values=numbers.quick_marks)
        except pa.ArrowInvalid:
            pass
        else:
            numbers.parsed_with(decimal, (table[key] for key in numeric))
    if table is None or _may_have_blank_rows(table):
        try:
            table = read({}, partial(_skip_if_blank, delimiter))
        except pa.ArrowInvalid as error:
            at, row = next(((at, row) for at, row in rows() if len(row) != len(keys)), (line, None))
            cause = (
                f"there are {len(row)} cells, but the header has {len(keys)}" if row else str(error)
            )
            raise FileError(
                f"{file}, line {at}: {cause}. Quote any cell that holds {delimiter!r}, or set "
                "--delimiter"
            ) from None
    return numbers.chunk(names, table.columns, table.num_rows, where)


def _may_have_blank_rows(table: pa.Table) -> bool:
    """Once parsed, a row of empty cells looks like a row of NA. Only the text tells them apart."""
    numeric = [column for column in table.columns if column.type == pa.float64()]
    if not all(column.null_count for column in numeric):
        return False
    return bool(
        numeric and np.all([column.is_null().to_numpy() for column in numeric], axis=0).any()
    )


def _skip_if_blank(delimiter: str, row: Any) -> str:
    return "error" if row.text.replace(delimiter, "").replace('""', "").strip() else "skip"
