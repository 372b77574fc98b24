import { mapInTurns } from "../core/in-turns.js";
import { errorOf } from "../rows/reason.js";
import { quoteText } from "../sinks/clickhouse/sql.js";
import type { QueryableSink } from "../sinks/sink.js";
import type { FailureReasons } from "./page/snapshot.js";
import { type Failed, groupByReason } from "./reason-groups.js";

const MAX_FAILURES = 10_000;
const REASONS_SHOWN = 5;
const ERROR_LENGTH = 400;
const ROW_LENGTH = 200;
/** An error that is a status line alone, as earlier releases stored them. The API's reason is then in the body. */
const STATUS_ALONE = /HTTP \d{3}[^:]*$/;
/** Bodies are large, so few are read. The other such errors are grouped by their status line. */
const BODIES = { rows: 2000, length: 4000, bytesRead: 256 << 20 };

interface Failure extends Failed {
  id: string;
  partition: number;
  offset: number;
}

/** The commonest reasons among the latest failed results, each with a sample. */
export async function failureReasons(sink: QueryableSink): Promise<FailureReasons> {
  const { failures, isPartial } = await latestFailures(sink);
  await addReasons(sink, failures);
  const groups = (await groupByReason(failures)).slice(0, REASONS_SHOWN);
  // The first in the source, so that the sample stays the same while a run goes on.
  const samples = groups.map(({ members }) =>
    members.reduce((first, one) => (one.offset < first.offset ? one : first)),
  );
  const row = `leftUTF8(input, ${ROW_LENGTH}) || if(lengthUTF8(input) > ${ROW_LENGTH}, '…', '')`;
  const inputs = await valuesAt(sink, samples, row);
  const reasons = groups.map(({ reason, members }, at) => {
    const { id, kind, partition, offset, error } = samples[at] as Failure;
    return { kind, reason, rows: members.length, sample: { partition, offset, row: inputs.get(id) ?? "", error } };
  });
  return { failed: failures.length, is_partial: isPartial, reasons };
}

/**
 * Only FINAL shows whether a failure has been replaced by a success, but FINAL is slow. So the failures are found without
 * it, which reads little more than the column `ok`, and it is then applied to their keys alone.
 */
async function latestFailures({
  connection,
  table,
}: QueryableSink): Promise<{ failures: Failure[]; isPartial: boolean }> {
  const key = table.identity === "id" ? "request_id" : "source_partition, source_offset, request_id";
  const rows = await connection.rows<[string, number, string, string, string]>(`
    SELECT request_id, source_partition, source_offset, error_kind, leftUTF8(error, ${ERROR_LENGTH}) FROM ${table.raw} FINAL
    WHERE NOT ok AND (${key}) IN (SELECT ${key} FROM ${table.raw} WHERE NOT ok ORDER BY fetched_at DESC LIMIT ${MAX_FAILURES})
    ORDER BY fetched_at DESC`);
  const [isPartial] = await connection.onlyRow(
    `SELECT count() > ${MAX_FAILURES} FROM (SELECT 1 FROM ${table.raw} WHERE NOT ok LIMIT ${MAX_FAILURES + 1})`,
  );
  const failures = rows.map(([id, partition, offset, kind, error]) => ({
    id,
    partition,
    offset: Number(offset),
    kind,
    error,
  }));
  return { failures, isPartial: !!isPartial };
}

async function addReasons(sink: QueryableSink, failures: Failure[]): Promise<void> {
  const bare = failures.filter(({ kind, error }) => kind === "http" && STATUS_ALONE.test(error)).slice(0, BODIES.rows);
  const bound = { max_bytes_to_read: BODIES.bytesRead, read_overflow_mode: "break" };
  // Without the second setting, the first would fail the query.
  const limit = sink.connection.allows(bound) ? sink.connection.settingsClause(bound) : "";
  const bodies = await valuesAt(
    sink,
    bare,
    `if(response_base64, '', leftUTF8(response_body, ${BODIES.length}))`,
    limit,
  );
  await mapInTurns(bare, (failure) => {
    const { id, error } = failure;
    failure.error =
      errorOf({ error, error_kind: "http", response_body: bodies.get(id) ?? "", response_base64: false }) ?? error;
  });
}

/** By request_id: an expression's value in each failure's latest result. */
async function valuesAt(
  { connection, table }: QueryableSink,
  failures: Failure[],
  expression: string,
  settings = "",
): Promise<Map<string, string>> {
  if (failures.length === 0) return new Map();
  const places = `(source_partition, source_offset) IN (${failures.map(({ partition, offset }) => `(${partition},${offset})`)})`;
  const found = `request_id IN (${failures.map(({ id }) => quoteText(id))})${table.identity === "id" ? "" : ` AND ${places}`}`;
  return new Map(
    await connection.rows<[string, string]>(`SELECT request_id, argMax(value, version) FROM (
      SELECT request_id, ${expression} AS value, _version AS version FROM ${table.raw} WHERE NOT ok AND ${found} ${settings}
    ) GROUP BY request_id`),
  );
}
