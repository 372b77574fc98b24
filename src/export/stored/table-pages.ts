import { OutageError } from "../../core/errors.js";
import { groupedBy } from "../../core/grouped.js";
import { rethrow } from "../../sinks/clickhouse/errors.js";
import type { Queryable } from "../../sinks/sink.js";
import { Page, recordSql, type Wanted } from "./page.js";

/** Embedded ClickHouse gives a query's output in one piece, so the results are read in pages of about this size. */
const PAGE_BYTES = 4 << 20;
/** By the names that a page's query gives its values. */
const ORDERS = { position: "p0, p1, p4", id: "p4" };
/** One thread keeps up with the export, and takes less memory. */
const SETTINGS = { max_threads: 1, max_block_size: 8192 };
/** Sizes are measured for so many offsets together. */
const SPAN_OFFSETS = 1024;
/** What a record takes beside its texts. */
const RECORD_BYTES = 26;
/** Sorts after every result, and ends each page. A page without it was cut short. */
const END = { partition: 2 ** 31 - 1, offset: 1e30, id: "~end of the page~" };
/** The bytes of the last record, from its id on. Its eight other texts are empty. */
const END_BYTES = Buffer.from(`${String.fromCharCode(END.id.length)}${END.id}${"\0".repeat(8)}`);
const END_RECORD_BYTES = 17 + END_BYTES.length;

interface Span {
  partition: number;
  first: number;
  last: number;
  bytes: number;
}

/** Reads the current results of a ClickHouse table, in pages of bounded size. */
export class TablePages {
  private readonly numbers: string[];
  private readonly texts: string[];
  private readonly size: string;
  private spans: Promise<Map<number, Span[]>> | undefined;

  constructor(
    private readonly sink: Queryable,
    wanted: Wanted,
  ) {
    ({ numbers: this.numbers, texts: this.texts } = recordSql(sink, wanted));
    this.size = `${RECORD_BYTES} + ${this.texts.map((text) => `length(${text})`).join(" + ")}`;
  }

  /** For a table that is sorted by position: the results of one partition, or else of all. */
  async *inSourceOrder(partition?: number): AsyncGenerator<Page> {
    this.spans ??= this.measure();
    const all = await this.spans;
    const spans = partition === undefined ? [...all.values()].flat() : (all.get(partition) ?? []);
    yield* this.read(offsetRanges(spans), ORDERS.position);
  }

  /** All results of a table that is sorted by id, and about how many they are. `order` holds within each page. */
  async inIdRanges(order: keyof typeof ORDERS): Promise<{ count: number; pages: AsyncIterable<Page> }> {
    const { connection, table } = this.sink;
    const [count, bytes] = await connection.onlyRow<string[]>(`SELECT count(), sum(${this.size}) FROM ${table.raw}`);
    // Ids are hashes, so equal ranges of them hold about as many bytes.
    const parts = Math.max(1, Math.ceil(Number(bytes) / PAGE_BYTES));
    const bound = (part: number): string =>
      part === parts
        ? "g"
        : Math.floor((part / parts) * 2 ** 32)
            .toString(16)
            .padStart(8, "0");
    const ranges = Array.from(
      { length: parts },
      (_, at) => `request_id >= '${bound(at)}' AND request_id < '${bound(at + 1)}'`,
    );
    return { count: Number(count), pages: this.read(ranges, ORDERS[order]) };
  }

  private async measure(): Promise<Map<number, Span[]>> {
    const { connection, table } = this.sink;
    // An answer of one row cannot be cut short unnoticed.
    const [rows] = await connection.onlyRow<[string[][]]>(`SELECT arraySort(groupArray(span)) FROM (
      SELECT [toInt64(source_partition), min(source_offset), max(source_offset), toInt64(sum(${this.size}))] AS span
      FROM ${table.raw} GROUP BY source_partition, intDiv(source_offset, ${SPAN_OFFSETS}) ${connection.settingsClause(SETTINGS)})`);
    const spans = rows.map((row): Span => {
      const [partition = 0, first = 0, last = 0, bytes = 0] = row.map(Number);
      return { partition, first, last, bytes };
    });
    return groupedBy(spans, ({ partition }) => partition);
  }

  /** ClickHouse works on the next page while this one is used. A page is valid until the next one is asked for. */
  private async *read(conditions: string[], order: string): AsyncGenerator<Page> {
    const [even, odd] = [reusedBuffer(), reusedBuffer()];
    let next: Promise<Page> | undefined;
    try {
      for (const [at, condition] of conditions.entries()) {
        const page = await (next ?? this.fetch(condition, order, even));
        const following = conditions[at + 1];
        next = following === undefined ? undefined : this.fetch(following, order, at % 2 ? even : odd);
        next?.catch(() => {});
        yield page;
      }
    } finally {
      await next?.catch(() => {});
    }
  }

  private async fetch(condition: string, order: string, join: (chunks: Buffer[]) => Buffer): Promise<Page> {
    const { connection, table } = this.sink;
    const values = [...this.numbers, ...this.texts].map((sql, at) => `${sql} AS p${at}`);
    const end = `toInt32(${END.partition}), toFloat64(${END.offset}), toInt32(0), toUInt8(0), '${END.id}'${", ''".repeat(8)}`;
    const query = `SELECT * FROM (
      SELECT ${values} FROM ${table.raw} FINAL WHERE ${condition} UNION ALL SELECT ${end}) ORDER BY ${order} ${connection.settingsClause(SETTINGS)}`;
    const chunks: Buffer[] = await (await connection.stream(query, "RowBinary")).toArray().catch(rethrow);
    const bytes = join(chunks);
    if (bytes.subarray(-END_BYTES.length).equals(END_BYTES)) return new Page(bytes.subarray(0, -END_RECORD_BYTES));
    // A query that fails midway has already answered 200, and ends in its error.
    const reason = /DB::Exception.*/.exec(bytes.subarray(-4096).toString())?.[0];
    throw new OutageError(`ClickHouse's answer was cut short${reason ? `: ${reason}` : ""}`);
  }
}

/** Like `Buffer.concat`, but into the same memory each time. A buffer that outlives a few batches is freed only much later. */
function reusedBuffer(): (chunks: Buffer[]) => Buffer {
  let buffer = Buffer.alloc(0);
  return (chunks) => {
    const length = chunks.reduce((sum, chunk) => sum + chunk.length, 0);
    if (length > buffer.length) buffer = Buffer.allocUnsafe(Math.ceil(1.25 * length));
    chunks.reduce((at, chunk) => at + chunk.copy(buffer, at), 0);
    return buffer.subarray(0, length);
  };
}

/** Conditions that each select about a page, and together all the spans. */
function offsetRanges(spans: Span[]): string[] {
  const ranges: string[] = [];
  let [start, bytes]: [Span | undefined, number] = [undefined, 0];
  const parts = spans.flatMap(divided);
  for (const [at, span] of parts.entries()) {
    start ??= span;
    bytes += span.bytes;
    if (bytes + (parts[at + 1]?.bytes ?? Number.POSITIVE_INFINITY) <= PAGE_BYTES) continue;
    const from = `source_partition > ${start.partition} OR source_partition = ${start.partition} AND source_offset >= ${start.first}`;
    const to = `source_partition < ${span.partition} OR source_partition = ${span.partition} AND source_offset <= ${span.last}`;
    ranges.push(`(${from}) AND (${to})`);
    [start, bytes] = [undefined, 0];
  }
  return ranges;
}

function divided({ partition, first, last, bytes }: Span): Span[] {
  const offsets = last - first + 1;
  const parts = Math.min(offsets, Math.ceil(bytes / PAGE_BYTES));
  const bound = (part: number): number => first + Math.floor((part * offsets) / parts);
  return Array.from({ length: parts }, (_, at) => ({
    partition,
    first: bound(at),
    last: bound(at + 1) - 1,
    bytes: bytes / parts,
  }));
}
