"""Compares what an Iceberg manifest says of a data file with the file's rows, by pyiceberg's transforms and encodings."""

import datetime as dt
import uuid
from collections.abc import Iterator
from typing import Any

import pyarrow.parquet as pq
from pyiceberg.conversions import from_bytes
from pyiceberg.types import BinaryType, StringType, StructType
from pyiceberg.utils.datetime import date_to_days, datetime_to_micros, time_to_micros


def checked_file(table: Any, file: Any) -> dict[str, Any]:
    with table.io.new_input(file.file_path).open() as stream:
        rows = pq.read_table(stream).to_pylist()
    assert len(rows) == file.record_count, f"{file.file_path} has {len(rows)} rows"
    schema = table.schema()
    columns = dict(leaves(schema.as_struct(), rows))
    for at, field in enumerate(table.specs()[file.spec_id].fields):
        transform = field.transform.transform(schema.find_type(field.source_id))
        found = {repr(stored(transform(value))) for value in columns[field.source_id]}
        assert found == {repr(stored(file.partition[at]))}, f"{file.file_path} has {field.name} {found}, not {file.partition[at]!r}"
    for field_id in file.value_counts:
        check_statistics(file, schema.find_field(field_id), columns[field_id])
    bounded = [schema.find_column_name(field_id) for field_id in file.lower_bounds]
    return {"path": file.file_path, "rows": file.record_count, "spec": file.spec_id, "bounded": bounded}


def check_statistics(file: Any, field: Any, values: list[Any]) -> None:
    key, where = field.field_id, f"{field.name} in {file.file_path}"
    assert file.value_counts[key] == len(values), f"the count of {where}"
    assert file.null_value_counts[key] == values.count(None), f"the nulls of {where}"
    assert (file.nan_value_counts or {}).get(key, 0) == sum(value != value for value in values), f"the NaNs of {where}"
    ordered = [value for value in values if value is not None and value == value]
    may_be_cut = isinstance(field.field_type, (StringType, BinaryType))
    for bounds, pick in ((file.lower_bounds, min), (file.upper_bounds, max)):
        if key in bounds:
            bound, extreme = stored(from_bytes(field.field_type, bounds[key])), pick(ordered)
            is_right = pick(bound, extreme) == bound if may_be_cut and len(extreme) > 16 else bound == extreme
            assert is_right, f"{where} has the bound {bound!r} for {extreme!r}"


def leaves(struct: Any, rows: list[Any]) -> Iterator[tuple[int, list[Any]]]:
    for field in struct.fields:
        values = [row and row.get(field.name) for row in rows]
        if isinstance(field.field_type, StructType):
            yield from leaves(field.field_type, values)
        else:
            yield field.field_id, [stored(value) for value in values]


def stored(value: Any) -> Any:
    """As Iceberg holds the value."""
    if isinstance(value, dt.datetime):
        return datetime_to_micros(value)
    if isinstance(value, dt.date):
        return date_to_days(value)
    if isinstance(value, dt.time):
        return time_to_micros(value)
    return value.bytes if isinstance(value, uuid.UUID) else value
