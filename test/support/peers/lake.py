"""pyiceberg and sqlglot as judges. Each line of standard input is a JSON list of a command and its arguments."""

import json
import os
import sys
from collections.abc import Callable
from typing import Any

from peer import plain


def storage(endpoint: str = "S3_ENDPOINT", keys: str = "S3") -> dict[str, str]:
    env = os.environ
    return {
        "s3.endpoint": env.get(endpoint, ""),
        "s3.access-key-id": env.get(f"{keys}_ACCESS_KEY", ""),
        "s3.secret-access-key": env.get(f"{keys}_SECRET_KEY", ""),
        "s3.region": "us-east-1",
        "py-io-impl": "pyiceberg.io.pyarrow.PyArrowFileIO",
    }


def catalog() -> Any:
    from pyiceberg.catalog.rest import RestCatalog

    uri, keys = os.environ["ICEBERG_URL"], storage("ICEBERG_S3_ENDPOINT", "ICEBERG")
    login = {"credential": f"{keys['s3.access-key-id']}:{keys['s3.secret-access-key']}"}
    return RestCatalog("lake", uri=uri, warehouse="s3://lake", **{"oauth2-server-uri": f"{uri}/v1/oauth/tokens"}, **login, **keys)


def table(where: str) -> Any:
    """By its location, or by its name in the catalog."""
    from pyiceberg.table import StaticTable

    return StaticTable.from_metadata(where, storage()) if "/" in where else catalog().load_table(where)


def read(where: str, row_filter: str = "true") -> Any:
    return plain(table(where).scan(row_filter=row_filter).to_arrow().to_pylist(maps_as_pydicts="strict"))


def history(where: str) -> Any:
    """The number of rows in each state that a reader could have seen, and the branches."""
    found = table(where)
    counts = [found.scan(snapshot_id=entry.snapshot_id).to_arrow().num_rows for entry in found.history()]
    return {"rows": counts, "branches": sorted(found.metadata.refs)}


def tables(namespace: str) -> Any:
    """The namespace and its tables, or nothing if the catalog lacks the namespace."""
    lake = catalog()
    return [namespace, *(name[-1] for name in lake.list_tables(namespace))] if lake.namespace_exists(namespace) else []


def make(name: str, fields: list[dict[str, Any]], rows: list[dict[str, Any]]) -> Any:
    from pyiceberg.schema import Schema

    lake = catalog()
    lake.create_namespace_if_not_exists(name.split(".")[0])
    lake.create_table(name, Schema.model_validate({"type": "struct", "fields": fields}))
    if rows:
        append(name, rows)


def respec(name: str, added: list[list[str]], removed: list[str]) -> Any:
    """Changes the partitioning. Each added field is a column and a transform."""
    from pyiceberg.transforms import parse_transform

    with table(name).update_spec() as spec:
        for field in removed:
            spec.remove_field(field)
        for column, transform in added:
            spec.add_field(column, parse_transform(transform))


def planned(where: str, filters: list[str]) -> Any:
    """For each filter, how many files a scan opens and how many rows it finds."""
    found = table(where)
    scans = [found.scan(row_filter=one) for one in filters]
    return [[len(list(scan.plan_files())), scan.to_arrow().num_rows] for scan in scans]


def files(where: str) -> Any:
    """The data files. Fails if a row is in the wrong partition, or if a file's statistics are not those of its rows."""
    from lake_files import checked_file

    found = table(where)
    return sorted((checked_file(found, task.file) for task in found.scan().plan_files()), key=lambda one: one["path"])


def append(name: str, rows: list[dict[str, Any]]) -> Any:
    import pyarrow as pa

    found = table(name)
    found.append(pa.Table.from_pylist(rows, found.schema().as_arrow()))


def parse_sql(dialect: str, sql: str) -> Any:
    """The names and the parameters that a query holds."""
    import sqlglot
    from sqlglot import exp

    (tree,) = sqlglot.parse(sql, read=dialect, error_level=sqlglot.ErrorLevel.RAISE)
    assert isinstance(tree, exp.Select)
    names = {kind.key: sorted({node.name for node in tree.find_all(kind)}) for kind in (exp.Table, exp.Column)}
    return names | {"parameters": len(list(tree.find_all(exp.Parameter, exp.Placeholder)))}


COMMANDS: list[Callable[..., Any]] = [read, history, tables, make, respec, planned, files, append, parse_sql]

for line in sys.stdin:
    command, *arguments = json.loads(line)
    try:
        answer = {"value": {one.__name__: one for one in COMMANDS}[command](*arguments)}
    except Exception as error:
        answer = {"error": repr(error)}
    print(json.dumps(answer), flush=True)
