"""Attaches a REST catalog as `lake`, and prints each query's rows as JSON. Arguments: the catalog's URL, and the queries."""

import json
import sys
from importlib.resources import files

import duckdb


def main(url: str, *queries: str) -> None:
    connection = duckdb.connect(config={"autoinstall_known_extensions": False})
    for name in ("avro", "httpfs", "iceberg"):
        folder = files(f"duckdb_extension_{name}") / "extensions" / f"v{duckdb.__version__}"
        connection.load_extension(str(folder / f"{name}.duckdb_extension"))
    connection.execute("SET http_proxy = ''")
    connection.execute(f"ATTACH '' AS lake (TYPE iceberg, ENDPOINT '{url}', AUTHORIZATION_TYPE 'none')")
    print(json.dumps([connection.execute(query).fetchall() for query in queries], default=str))


if __name__ == "__main__":
    main(*sys.argv[1:])
