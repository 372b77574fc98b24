"""spark_iceberg.py JARS COMMAND ARGUMENT..., on the Iceberg tables of the working directory. The commands are below."""

import json
import re
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

from pyspark.sql import SparkSession
from pyspark.sql.functions import partitioning
from spark_local import local_session

TABLE = "lake.shop.orders"


def sql(spark: SparkSession, *statements: str) -> Any:
    """The rows of each, with every value as text. SCAN before a query gives its numbers of data files and of rows."""

    def answer(statement: str) -> Any:
        frame = spark.sql(statement.removeprefix("SCAN "))
        rows = frame.collect()
        if not statement.startswith("SCAN "):
            return rows
        scan = frame._jdf.queryExecution().executedPlan().collectLeaves().head()
        return [[scan.metrics().apply("resultDataFiles").value(), len(rows)]]

    return [[[str(value) for value in row] for row in answer(statement)] for statement in statements]


def copy(spark: SparkSession, url: str, rows: str, ranges: str) -> Any:
    read(spark, url, "orders", "id", 0, int(rows), int(ranges)).writeTo(TABLE).create()
    table = spark._jvm.org.apache.iceberg.spark.Spark3Util.loadIcebergTable(spark._jsparkSession, TABLE)
    return {"rows": int(table.currentSnapshot().summary().get("total-records"))}


def copy_by_day(spark: SparkSession, url: str, rows: str, ranges: str) -> Any:
    # Sorting the rows takes less time and memory than keeping a file open for each day.
    writer = read(spark, url, "orders", "id", 0, int(rows), int(ranges)).writeTo(TABLE).option("fanout-enabled", "false")
    writer.partitionedBy(partitioning.days("created_at")).tableProperty("write.merge.mode", "merge-on-read").create()
    return {}


def merge(spark: SparkSession, url: str, since: str) -> Any:
    # The cache spares a second query, and tells Spark that the rows are few enough to broadcast.
    changed = read(spark, url, f"(SELECT * FROM orders WHERE updated_at >= '{since}') AS changed").cache()
    changed.count()
    changed.createTempView("changed")
    spark.sql(f"MERGE INTO {TABLE} t USING changed c ON t.id = c.id WHEN MATCHED THEN UPDATE SET * WHEN NOT MATCHED THEN INSERT *")
    return {}


def read(spark: SparkSession, url: str, table: str, *split: Any) -> Any:
    address = urlsplit(url)
    login = {"user": address.username or "", "password": address.password or "", "fetchsize": "10000"}
    return spark.read.jdbc(f"jdbc:postgresql://{address.hostname}:{address.port}{address.path}", table, *split, properties=login)


def measured(work: Callable[..., Any], spark: SparkSession, *arguments: str) -> Any:
    started = time.monotonic()
    outcome = work(spark, *arguments) | {"seconds": time.monotonic() - started}
    java = spark._jvm.ProcessHandle.current().pid()
    peak_kb = re.findall(r"VmHWM:\s*(\d+)", Path(f"/proc/{java}/status").read_text())[0]
    return outcome | {"peak_mb": int(peak_kb) // 1024}


def main(jars: str, command: str, *arguments: str) -> None:
    spark = local_session(
        {
            "spark.driver.extraClassPath": jars,
            "spark.sql.extensions": "org.apache.iceberg.spark.extensions.IcebergSparkSessionExtensions",
            "spark.sql.catalog.lake": "org.apache.iceberg.spark.SparkCatalog",
            "spark.sql.catalog.lake.type": "hadoop",
            "spark.sql.catalog.lake.warehouse": str(Path.cwd()),
        }
    )
    works: dict[str, Callable[..., Any]] = {"copy": copy, "copy_by_day": copy_by_day, "merge": merge}
    print(json.dumps(sql(spark, *arguments) if command == "sql" else measured(works[command], spark, *arguments)))
    spark.stop()


if __name__ == "__main__":
    main(*sys.argv[1:])
