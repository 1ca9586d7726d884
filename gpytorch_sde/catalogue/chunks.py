"""Reading a long table, in text or Parquet, a few megabytes at a time."""

from __future__ import annotations

import io
import lzma
import re
import zlib
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from itertools import islice
from typing import Any, TextIO

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv
import pyarrow.parquet
from fsspec.compression import compr

from gpytorch_sde.catalogue.places import Place
from gpytorch_sde.catalogue.sizes import Sizes
from gpytorch_sde.errors import InputError
from gpytorch_sde.io.cells import is_datum, is_missing
from gpytorch_sde.io.formats import read_table
from gpytorch_sde.io.kinds import column_kind
from gpytorch_sde.io.limits import MAX_COLUMNS, MAX_LINE_LENGTH, check_limit
from gpytorch_sde.io.nested import PROBLEM, Chunk, Nest
from gpytorch_sde.io.options import ColumnKey, ReadOptions
from gpytorch_sde.io.source import FITS, OLD_EXCEL, PARQUET, ZIP, compression_of, text_encoding
from gpytorch_sde.io.table import Column, Table, quoted
from gpytorch_sde.io.text import read_text, split
from gpytorch_sde.io.typed import from_arrow

SAMPLE_ROWS = 2000
_COMMENTS = re.compile(r"(?m)^#.*\n")
_COMMENT_MARK = re.compile(r'^\s*("?)[#%!/`]++(?! )')
_SPACES = re.compile(r"[ \t]+")


def open_table(
    place: Place, key: ColumnKey | None, options: ReadOptions, sizes: Sizes
) -> ParquetTable | TextTable:
    """Recognise a long table by its content."""
    with place.open() as file:
        start = file.read(16)
    if start.startswith((FITS, ZIP, OLD_EXCEL)):
        raise InputError("a long table must be text, such as CSV, or Parquet")
    if start.startswith(PARQUET):
        return ParquetTable(place, key, options, sizes)
    return TextTable(place, options, sizes)


def as_sample(table: pa.Table) -> Table:
    """Present the first rows of an Arrow table to the reader."""
    top = zip(table.column_names, table.slice(0, SAMPLE_ROWS).columns, strict=True)
    columns = [
        from_arrow(number, name, cells.combine_chunks()) for number, (name, cells) in enumerate(top, 1)
    ]
    return Table(columns, kind="parquet")


def _with_units(sample: Table, described: Table) -> Table:
    """Give columns the units that a reader of the file's metadata has found."""
    units = {column.heading: column.stated_unit for column in described.columns}
    columns = [replace(c, stated_unit=units.get(c.heading) or c.stated_unit) for c in sample.columns]
    return replace(sample, columns=columns)


class ParquetTable:
    """A Parquet file, with a row for each observation or, if it is nested, for each object.

    Attributes:
        sample: Its first observations.
        types: The type of each column.
        rows: How many observations it has.
        options: The reader's options, in terms of the sample's headings.
        observed: If it is nested, the numbers of the columns that stand in lists.
    """

    def __init__(self, place: Place, key: ColumnKey | None, options: ReadOptions, sizes: Sizes) -> None:
        self._place, self._sizes = place, sizes
        with self._open() as file:
            schema, self.rows = file.schema_arrow, file.metadata.num_rows
            check_limit(len(schema), MAX_COLUMNS, "columns")
            self._nest = nest = Nest.find(schema, key, options)
            self._length = 1
            if nest is None:
                top = pa.Table.from_batches(
                    islice(file.iter_batches(SAMPLE_ROWS, use_threads=False), 1), schema
                )
            else:
                objects, self.rows = self.rows, _cell_count(file.metadata, nest.leaves[nest.time - 1].column)
                self._length = max(1, self.rows // max(1, objects))
                top = self._nested_top(file, nest)
        self.sample, self.types, self._masks = as_sample(top), top.schema.types, dict[str, str]()
        if nest is None and len(top) and b"table_meta_yaml" in (schema.metadata or {}):
            self._heed_astropy(top)
        self.options = options if nest is None else nest.options
        self.observed = [n for n, leaf in enumerate(nest.leaves if nest else (), 1) if leaf.is_listed]

    def chunks(self, numbers: Sequence[int], key: int) -> Iterator[Chunk]:
        """Yield the columns with these numbers, which count from 1. ``key`` is that of the ids."""
        with self._open() as file:
            if self._nest is not None:
                yield from self._unnested(file, self._nest, numbers, self._sizes.block_rows)
                return
            names = {number: self.sample.columns[number - 1].heading for number in numbers}
            masks = [self._masks[name] for name in names.values() if name in self._masks]
            columns = [*names.values(), *masks]
            for batch in file.iter_batches(self._sizes.block_rows, columns=columns, use_threads=False):
                yield {number: self._cells(batch, name) for number, name in names.items()}

    def _cells(self, batch: pa.RecordBatch | pa.Table, name: str) -> pa.Array:
        return pc.if_else(batch[self._masks[name]], None, batch[name]) if name in self._masks else batch[name]

    def _heed_astropy(self, top: pa.Table) -> None:
        """Take the units from astropy's metadata, and its columns like "flux.mask" as masks."""
        if halves := [name for name in top.column_names if name.endswith(".jd1")]:
            raise InputError(
                f"{quoted(halves[0])} is half of an astropy Time, which a long table cannot hold: "
                "store the times as numbers, such as time.mjd"
            )
        self._masks = {
            name: f"{name}.mask" for name in top.column_names if f"{name}.mask" in top.column_names
        }
        pyarrow.parquet.write_table(top, content := io.BytesIO())
        sample = as_sample(pa.table({name: self._cells(top, name) for name in top.column_names}))
        sample = _with_units(sample, read_table(content.getvalue(), ReadOptions()))
        hidden = self._masks.values()
        columns = [
            Column(c.number, "", ["mask"] * len(c.cells)) if c.heading in hidden else c
            for c in sample.columns
        ]
        self.sample = replace(sample, columns=columns)

    def _unnested(self, file: Any, nest: Nest, numbers: Sequence[int], rows: int) -> Iterator[Chunk]:
        names = nest.columns(numbers)
        for batch in file.iter_batches(1 + rows // self._length, columns=names, use_threads=False):
            yield nest.unnest({name: batch[name] for name in names}, numbers)

    def _nested_top(self, file: Any, nest: Nest) -> pa.Table:
        """The first rows with a time, since objects without observations tell nothing of the columns."""
        schema = pa.schema([(leaf.heading, leaf.type) for leaf in nest.leaves])
        numbers, top = range(1, len(schema) + 1), schema.empty_table()
        for chunk in self._unnested(file, nest, numbers, SAMPLE_ROWS):
            top = pa.table([chunk[number] for number in numbers], schema.names)
            if len(timed := top.filter(chunk[nest.time].is_valid())):
                return timed
        return top

    @contextmanager
    def _open(self) -> Iterator[Any]:
        try:
            # With a buffer, a huge row group is read page by page.
            with (
                self._place.open() as stream,
                pyarrow.parquet.ParquetFile(stream, buffer_size=2**20, pre_buffer=False) as file,
            ):
                yield file
        except (pa.ArrowInvalid, pa.ArrowNotImplementedError, OSError) as error:
            raise InputError(f"this is not a readable Parquet file: {str(error)[:200]}") from None


def _cell_count(metadata: Any, name: str) -> int:
    """The number of cells in the longest lists of a nested column. An empty list counts as one."""
    own = [n for n in range(metadata.num_columns) if metadata.schema.column(n).path.startswith(f"{name}.")]
    groups = map(metadata.row_group, range(metadata.num_row_groups))
    return sum(max(group.column(number).num_values for number in own) for group in groups)


class TextTable:
    """A delimited or space-separated file, perhaps compressed. Its top settles the layout.

    Attributes:
        sample: Its first rows.
        types: The type of each column: text, so that ids stay as they are written.
        rows: About how many rows it has.
        options: The reader's options.
        observed: Empty, since text is never nested.
    """

    def __init__(self, place: Place, options: ReadOptions, sizes: Sizes) -> None:
        self._place, self.options, self._sizes, self._packing = place, options, sizes, 1
        self.observed: list[int] = []
        with self._open() as file:
            top = [line for _ in range(SAMPLE_ROWS + (options.skip_rows or 0)) if (line := _line(file))]
        if not "".join(top).strip():
            raise InputError("the file is empty")
        self.sample = _read_top(top, options)
        assert self.sample.lines is not None
        self._skip = self.sample.lines[0] - 1
        if top[0].startswith("# %ECSV"):
            described = read_table("".join(top[: self._skip + 1]).encode(), ReadOptions())
            self.sample = _with_units(self.sample, described)
        self.types = [pa.string()] * len(self.sample.columns)
        self.rows = self._packing * place.size() * len(top) // sum(map(len, top))
        self._separator = self.sample.separator or ","
        # Rows may end in empty fields that the header lacks.
        self._width = max(len(self.types), _usual_width(top, self._separator))
        self._headings = tuple(column.heading for column in self.sample.columns)
        headers = (line for line in top[: self._skip] if self._is_header(split(line, self._separator)))
        self._header = next(headers, None)
        # A first row with few numbers looks like a row of units, and its series must not vanish.
        while self._header and top[self._skip - 1] != self._header:
            cells = [cell for cell in split(top[self._skip - 1], self._separator) if not is_missing(cell)]
            if len(cells) > 1 and sum(map(is_datum, cells)) < 2:
                break
            self._skip -= 1

    def chunks(self, numbers: Sequence[int], key: int) -> Iterator[Chunk]:
        """Yield the columns with these numbers, which count from 1. ``key`` is that of the ids."""
        begins_with_text = key == 1 or column_kind(self.sample.columns[0]) == "label"

        def unless_comment(line: re.Match[str]) -> str:
            return line[0] if begins_with_text and self._is_marked_row(line[0]) else ""

        with self._open() as file:
            for _ in range(self._skip):
                _line(file)
            while text := file.read(self._sizes.block_characters):
                text = "\n" + text + _line(file) + "\n"
                if self._header is not None:
                    # Files that were joined repeat their header.
                    text = text.replace("\n" + self._header, "\n")
                yield from self._parse(
                    _COMMENTS.sub(unless_comment, text) if "\n#" in text else text, numbers
                )

    def _is_marked_row(self, line: str) -> bool:
        """Whether a line that begins with # is a row all the same, as that of the id #7 is."""
        if line.lstrip("#").startswith(" "):
            return False
        rest = split(line.rstrip("\n"), self._separator)[1:]
        return any(map(is_datum, rest)) or (len(rest) + 1 == self._width and all(map(is_missing, rest)))

    def _is_header(self, fields: Sequence[str]) -> bool:
        return any(self._headings) and tuple(fields[: len(self._headings)]) == self._headings

    def _parse(self, text: str, numbers: Sequence[int]) -> Iterator[Chunk]:
        separator = self._separator
        if separator == " ":
            text = _SPACES.sub(" ", text).replace("\n ", "\n").replace(" \n", "\n")
        ragged: list[str] = []

        def set_aside(row: Any) -> str:
            ragged.append(row.text)
            return "skip"

        data, names = text.encode(), [str(number) for number in numbers]
        table = pyarrow.csv.read_csv(
            pa.BufferReader(data),
            pyarrow.csv.ReadOptions(
                column_names=[str(number + 1) for number in range(self._width)],
                block_size=len(data) + 1,
                use_threads=False,
            ),
            pyarrow.csv.ParseOptions(delimiter=separator, invalid_row_handler=set_aside),
            pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string()), include_columns=names),
        )
        if '"' in text and len(table) + len(ragged) != sum(map(bool, text.split("\n"))):
            line = next((line for line in text.split("\n") if line.count('"') % 2), "")
            raise InputError(f"a quote is not closed on its line, and would swallow rows: {quoted(line)}")
        yield {number: table[str(number)].combine_chunks() for number in numbers}
        if rows := [fields for line in ragged if any(fields := split(line, separator))]:
            yield self._mend(rows, numbers)

    def _mend(self, rows: Sequence[Sequence[str]], numbers: Sequence[int]) -> Chunk:
        """Take rows with the wrong number of fields. Unless that is harmless, each spoils its series."""
        width = len(self._headings)
        problems = [
            f"the row {quoted(self._separator.join(row))} has {len(row)} fields in place of {width}"
            if any(row[width:]) or (len(row) < width and not self.options.pad_rows)
            else None
            for row in rows
        ]
        cells = {n: pa.array([row[n - 1] if n <= len(row) else "" for row in rows]) for n in numbers}
        return dict([*cells.items(), (PROBLEM, pa.array(problems, pa.string()))])

    @contextmanager
    def _open(self) -> Iterator[TextIO]:
        try:
            with ExitStack() as stack:
                stream: Any = stack.enter_context(self._place.open())
                if name := compression_of(stream.peek(8)):
                    unpacked = stack.enter_context(compr[name](stream, mode="rb"))
                    stream, self._packing = io.BufferedReader(unpacked), 4
                # The first bytes show wide characters, but cannot speak for all the rest.
                encoding = self.options.encoding or text_encoding(stream.peek(400)[:400])
                if not (self.options.encoding or encoding.startswith(("utf_16", "utf_32"))):
                    encoding = "utf-8-sig"
                yield stack.enter_context(io.TextIOWrapper(stream, encoding))
        except UnicodeError:
            raise InputError(
                f"this is not {encoding.removesuffix('-sig')} text: name its --encoding"
            ) from None
        except (OSError, EOFError, LookupError, zlib.error, lzma.LZMAError) as error:
            raise InputError(f"cannot be read: {error}") from error


def _line(file: TextIO) -> str:
    line = file.readline(MAX_LINE_LENGTH + 1)
    check_limit(len(line), MAX_LINE_LENGTH, "characters in a line")
    return line


def _read_top(top: Sequence[str], options: ReadOptions) -> Table:
    """Find the layout. A damaged row must cost its own series only, so here a sound one stands in for it."""
    options = replace(options, pad_rows=True)
    separator = options.delimiter or max("\t;|, ", key=lambda mark: _usual_width(top, mark) > 1)
    width = _usual_width(top, separator)
    top = [_unmarked(line, separator, width) for line in top]
    with suppress(InputError):
        return read_text("".join(top), options)
    lines = list(top)
    full = [index for index, line in enumerate(top) if len(split(line, separator)) == width]
    for index in set(range(full[0], len(top))) - set(full):
        if not top[index].startswith("#"):
            lines[index] = top[full[-1]].rstrip("\n") + "\n"
    return read_text("".join(lines), options)


def _unmarked(line: str, separator: str, width: int) -> str:
    """A row whose id begins like a comment, such as #7 or %a, with a digit for that mark. Others stay."""
    if not _COMMENT_MARK.match(line):
        return line
    bare = _COMMENT_MARK.sub(r"\g<1>0", line)
    fields = split(bare.rstrip("\n"), separator)
    return bare if len(fields) == width and sum(map(is_datum, fields[1:])) > 1 else line


def _usual_width(lines: Sequence[str], separator: str) -> int:
    widths = sorted(len(split(line, separator)) for line in lines[-200:] if line.strip())
    return widths[len(widths) // 2] if widths else 0
