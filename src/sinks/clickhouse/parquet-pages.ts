// Has ClickHouse encode stored results as Parquet. That takes a small part of the time that the worker would need.

import { clickhouseType } from "../../types/clickhouse-type.js";
import { type Field, isFlat, recordOf, withoutNull } from "../../types/type.js";
import type { ParquetPage, Queryable, RowRef } from "../sink.js";
import { rethrow, StatementError } from "./errors.js";
import { hasIdOf, ROWS_PER_QUERY } from "./ledger-queries.js";
import { hasOriginals } from "./originals.js";
import { quoteName } from "./sql.js";

/** A page becomes one row group, which a reader holds in memory. */
const PAGE_BYTES = 16 << 20;
const SETTINGS = {
  output_format_parquet_compression_method: "zstd",
  output_format_compression_level: 1,
  output_format_parquet_write_bloom_filter: 0,
  output_format_parquet_write_page_index: 0,
  output_format_parquet_parallel_encoding: 0,
  max_threads: 1,
};

export async function* parquetPages(sink: Queryable, partition: number, rows: RowRef[]): AsyncGenerator<ParquetPage> {
  const { typedFields } = sink.table.resultSchema;
  // ClickHouse cannot hold a null list, map or record. It holds bytes in base64, which not every build can decode.
  if (!isFlat(recordOf(typedFields)) || typedFields.some(({ type }) => withoutNull(type).kind === "bytes")) return;
  try {
    yield* pagesOf(sink, partition, rows);
  } catch (error) {
    // A server that refuses these queries may still answer a plain read.
    if (!(error instanceof StatementError)) throw error;
  }
}

async function* pagesOf(
  { connection, table }: Queryable,
  partition: number,
  rows: RowRef[],
): AsyncGenerator<ParquetPage> {
  const isById = table.identity === "id";
  const columns = table.resultSchema.record.fields.map(selected).join(", ");
  // Ids are spread over the whole table, so they are picked out before FINAL merges. That is safe for the sorting key.
  const filter = (some: RowRef[]): string =>
    `${isById ? `PREWHERE ${hasIdOf(some)}` : ""}
     WHERE source_partition = ${partition} AND ${hasOffsetOf(some)}`;

  for (const part of partsOf(rows, isById ? ROWS_PER_QUERY : rows.length)) {
    const lastOffsets = await connection.column(`SELECT max(source_offset) AS last FROM (
      SELECT source_offset, sum(byteSize(input, response_body, earlier_responses)) OVER (ORDER BY source_offset) AS bytes
      FROM ${table.raw} ${filter(part)}) GROUP BY intDiv(bytes, ${PAGE_BYTES}) ORDER BY last`);
    let start = 0;
    for (const last of lastOffsets) {
      const end = part.findLastIndex(({ offset }) => offset <= Number(last)) + 1;
      const query = `SELECT ${columns} FROM ${table.raw} FINAL ${filter(part.slice(start, end))}
        AND NOT ${hasOriginals} ORDER BY source_offset ${connection.settingsClause(SETTINGS)}`;
      const chunks = await (await connection.stream(query, "Parquet")).toArray().catch(rethrow);
      yield { rows: end - start, bytes: Buffer.concat(chunks) };
      start = end;
    }
    // A lagging replica lacks the other rows.
    if (start < part.length) return;
  }
}

/** Gives a column the physical type that it has in rowcall's Parquet. A column that ends up with another one spoils the page. */
function selected({ name, type: declared }: Field): string {
  const [column, type] = [quoteName(name), withoutNull(declared)];
  if (type.kind === "uuid") return `toString(${column}) AS ${column}`;
  if (type.kind !== "decimal" || type.precision > 18) return column;
  // A worker with a newer schema may have widened the column.
  return `reinterpretAsInt${type.precision > 9 ? 64 : 32}(CAST(${column} AS ${clickhouseType(declared)})) AS ${column}`;
}

/** Cuts the rows so that `hasOffsetOf` lists few enough offsets for one query. */
function* partsOf(rows: RowRef[], maxRows: number): Generator<RowRef[]> {
  let start = 0;
  for (const [at, { offset }] of rows.entries()) {
    const count = at - start + 1;
    const gaps = offset - (rows[start] as RowRef).offset + 1 - count;
    if (count <= maxRows && Math.min(count, gaps) <= ROWS_PER_QUERY) continue;
    yield rows.slice(start, at);
    start = at;
  }
  if (start < rows.length) yield rows.slice(start);
}

/** Selects exactly these offsets. It lists them, or the gaps between them, whichever are fewer. */
function hasOffsetOf(rows: RowRef[]): string {
  const [first, last] = [rows[0]?.offset ?? 0, rows.at(-1)?.offset ?? 0];
  if (last - first + 1 > 2 * rows.length) return `source_offset IN (${rows.map(({ offset }) => offset).join()})`;
  const gaps: number[] = [];
  let next = first;
  for (const { offset } of rows) {
    while (next < offset) gaps.push(next++);
    next = offset + 1;
  }
  return `source_offset BETWEEN ${first} AND ${last}${gaps.length > 0 ? ` AND source_offset NOT IN (${gaps.join()})` : ""}`;
}
