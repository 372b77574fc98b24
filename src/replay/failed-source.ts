import { unlessAborted } from "../core/abort.js";
import { OutageError } from "../core/errors.js";
import { Outages } from "../core/outage.js";
import type { Runtime } from "../core/runtime.js";
import { type Content, type Row, readableFields } from "../rows/row.js";
import { contextOf, keptIn } from "../rows/scope.js";
import type { QueryableSink } from "../sinks/sink.js";
import type { Bound, Bounds } from "../sources/bounds.js";
import { runToEnd } from "../sources/finite.js";
import {
  BATCH_BYTES,
  BATCH_ROWS,
  type Lease,
  type Partition,
  type RowBatch,
  type Source,
  type SourceMetadata,
} from "../sources/source.js";
import type { Decoder } from "../sources/spec.js";
import { runInWaves } from "../sources/waves.js";
import { type FailureKinds, type FailuresSql, failuresSql } from "./failures-sql.js";
import type { Replay } from "./options.js";

interface FailedOptions extends Replay {
  /** What is known of the pipeline's own source. */
  metadata: SourceMetadata;
  /** Left out: failed results. */
  kinds?: FailureKinds;
  /** Decodes again the bytes of a record that did not decode. */
  decoder: Decoder | undefined;
  /** The partitions are files, which share their call slots. */
  hasFiles?: boolean;
  /** A run will meet the rows again, and find their results by an `id` that is computed. */
  hasComputedId?: boolean;
  /** Gets the rows that failed only in a column. */
  answered?: WeakSet<Row>;
  /** Whether `where` leaves a row out. */
  isFiltered?(partition: number, row: Row): boolean;
}

/** Picks among the rows that meet `condition` and share an offset. They are ordered by id. */
interface Round {
  condition: string;
  skip: number;
  take: number;
  /** An earlier round has counted the rows that `where` leaves out. */
  isRepeat?: boolean;
}

type StoredFailure = [
  offset: string,
  id: string,
  input: string,
  isBase64: boolean,
  kind: string | null,
  error: string | null,
  context: string,
];

/** The rows whose current result is a failure, from their stored input. The pipeline's own source need not be there. */
export class FailedSource implements Source {
  readonly ownedFirstPartition = true;
  private readonly outages: Outages;
  private readonly sql: FailuresSql;
  /** Failures that this replay has not called yet. */
  private readonly undone: string;
  /** Also the rows that this replay has stored, which another sink may lack after a kill. */
  private readonly wanted: string;

  constructor(
    private readonly sink: QueryableSink,
    private readonly options: FailedOptions,
    runtime: Runtime,
  ) {
    this.outages = new Outages(sink.description, runtime);
    this.sql = failuresSql(sink, options.kinds ?? "results");
    this.undone = undoneIn(options, this.sql);
    this.wanted = `(${this.undone} OR revision = ${options.revision} AND ${inBounds(options.bounds)})`;
  }

  async open(): Promise<SourceMetadata> {
    return { ...this.options.metadata, description: `the failed rows of ${this.sink.description}` };
  }

  /**
   * An offset may have several rows, from a topic that was made again or a file of another day. A round takes one. The
   * first rounds go through all wanted rows by rank. Further rounds take any failure that those have passed over.
   */
  async run(lease: (partition: Partition) => Lease, stop: AbortSignal): Promise<void> {
    const countsOf = (round: Round): ReturnType<FailedSource["counts"]> =>
      this.ask(stop, () => this.counts(round)).catch((error) => {
        if (!stop.aborted) throw error;
        return [];
      });
    const total = (counts: [number, number][]): number =>
      stop.aborted ? 0 : counts.reduce((sum, [, count]) => sum + count, 0);
    const countUndone = async (): Promise<number> =>
      total(await countsOf({ condition: this.undone, skip: 0, take: 1 }));
    /** Gives how many rows the round had. */
    const runRound = async (round: Round): Promise<number> => {
      const counts = await countsOf(round);
      const partitions = counts.map(([id, count]) => ({
        id,
        bytes: 0,
        batches: (signal: AbortSignal) => this.batches(id, count, round, signal),
      }));
      if (this.options.hasFiles && partitions.length > 1) await runInWaves(partitions, false, lease, stop);
      else await Promise.all(partitions.map(({ id, batches }) => runToEnd({ id }, batches, lease, stop)));
      return total(counts);
    };
    for (let skip = 0; await runRound({ condition: this.wanted, skip, take: 1 }); skip++);
    // A failure that `where` leaves out gets no new result. A round that changes nothing has only those, and is passed over.
    for (let skip = 0, before = await countUndone(); before > 0; ) {
      if (!(await runRound({ condition: this.undone, skip, take: 1, isRepeat: true }))) return;
      const after = await countUndone();
      if (after === before) skip++;
      before = after;
    }
  }

  async *scan(): ReturnType<Source["scan"]> {
    const round = { condition: this.undone, skip: 0, take: BATCH_ROWS };
    for (const [partition, count] of await this.counts(round)) {
      for await (const { rows } of this.batches(partition, count, round, new AbortController().signal))
        yield { partition, rows };
    }
  }

  share(): number {
    return 1;
  }

  async close(): Promise<void> {
    await this.options.decoder?.close();
  }

  private async counts({ condition, skip }: Round): Promise<[partition: number, rows: number][]> {
    const { connection, table } = this.sink;
    const [counts] = await connection.onlyRow<[[number, number][]]>(`SELECT arraySort(groupArray([part, rows])) FROM (
      SELECT source_partition AS part, toInt32(sum(sharing - ${skip})) AS rows FROM (
        SELECT source_partition, count() AS sharing FROM ${table.raw} FINAL WHERE ${condition}
        GROUP BY source_partition, source_offset HAVING sharing > ${skip}
      ) GROUP BY source_partition)`);
    return counts;
  }

  private async *batches(
    partition: number,
    count: number,
    round: Round,
    signal: AbortSignal,
  ): AsyncGenerator<RowBatch> {
    let remaining = count;
    for (let next = 0; ; ) {
      const where = `source_partition = ${partition} AND source_offset >= ${next} AND ${round.condition}`;
      const stored = await this.ask(signal, () => this.nextRows(where, round));
      const last = stored.at(-1);
      if (!last) return;
      const rows: Row[] = [];
      for (const one of stored)
        rows.push({
          offset: Number(one[0]),
          id: one[1],
          isIdTentative: this.options.hasComputedId && (one[4] === "expression" || one[4] === "template"),
          stamp: "",
          key: undefined,
          ...keptIn(contextOf({ context: one[6] })),
          ...(await this.contentOf(one, signal)),
        });
      for (const [at, row] of rows.entries()) if (stored[at]?.[4] === "column") this.options.answered?.add(row);
      // After the last row that came, so that an answer which was cut short passes over no offset.
      next = Number((stored.at(-1) ?? last)[0]) + 1;
      remaining = Math.max(0, remaining - rows.length);
      const given = round.isRepeat ? rows.filter((row) => !this.options.isFiltered?.(partition, row)) : rows;
      yield { rows: given, nextOffset: next, remaining, last: false };
    }
  }

  private async nextRows(where: string, { skip, take }: Round): Promise<StoredFailure[]> {
    const { connection, table } = this.sink;
    const { input, errorKind, error, context } = this.sql;
    const from = `${table.raw} FINAL WHERE ${where}`;
    const [sizes] = await connection.onlyRow<[[string, string][]]>(`SELECT arraySort(groupArray([source_offset, size]))
      FROM (SELECT source_offset, toInt64(max(length(${input}))) AS size FROM ${from}
        GROUP BY source_offset HAVING count() > ${skip} ORDER BY source_offset LIMIT ${BATCH_ROWS})`);
    const offsets: string[] = [];
    let bytes = 0;
    for (const [offset, size] of sizes) {
      if (bytes < BATCH_BYTES) offsets.push(offset);
      bytes += Number(size);
    }
    if (offsets.length === 0) return [];
    const stored =
      await connection.rows<StoredFailure>(`SELECT source_offset, request_id, ${input}, input_base64, ${errorKind}, ${error}, ${context} FROM ${from}
      AND source_offset <= ${offsets.at(-1)} ORDER BY source_offset, request_id LIMIT ${skip}, ${take} BY source_offset`);
    if (stored.length < offsets.length)
      throw new OutageError(`only ${stored.length} of ${offsets.length} failed rows came back`);
    return stored;
  }

  private contentOf(
    [, , text, base64, kind, error, context]: StoredFailure,
    signal: AbortSignal,
  ): Content | Promise<Content> {
    const { decoder } = this.options;
    // Bytes that happen to be UTF-8 are stored as text.
    if (decoder && kind === "decode" && (base64 || readableFields({ text } as Row).length === 0)) {
      const { schemaHeaders } = contextOf({ context });
      const headers = schemaHeaders === undefined ? undefined : Buffer.from(schemaHeaders, "base64");
      return decoder.read(Buffer.from(text, base64 ? "base64" : "utf8"), signal, headers);
    }
    // What is not a whole row fails again, for the same reason.
    const isDamaged = base64 || (kind === "decode" && !text.trimStart().startsWith("{"));
    return isDamaged ? { text, damage: { reason: error ?? "", base64, tooLarge: kind === "too_large" } } : { text };
  }

  private ask<T>(signal: AbortSignal, question: () => Promise<T>): Promise<T> {
    return this.outages.waitOut(signal, () => unlessAborted(question(), signal));
  }
}

export async function lastFailureAt({ connection, table }: QueryableSink, sql: FailuresSql): Promise<number> {
  const [at] = await connection.onlyRow(`SELECT max(${sql.failedAt}) FROM ${table.raw} WHERE ${sql.isFailed}`);
  return Number(at);
}

/** The SQL condition for the failures that a replay has not called yet. */
export function undoneIn({ revision, bounds, lastFailureAt = 0 }: Replay, { isFailed, failedAt }: FailuresSql): string {
  return `${isFailed} AND revision < ${revision} AND ${failedAt} <= ${lastFailureAt} AND ${inBounds(bounds, failedAt)}`;
}

/** Without `failedAt`, a bound that is a time leaves no row out. */
function inBounds({ from, to, partitions }: Bounds, failedAt?: string): string {
  const within = (bound: Bound | undefined, sign: string): string => {
    if (bound && "offset" in bound) return `source_offset ${sign} ${bound.offset}`;
    return bound && failedAt ? `${failedAt} ${sign} ${bound.time}` : "1";
  };
  return `${within(from, ">=")} AND ${within(to, "<")} AND ${partitions ? `source_partition IN (${partitions})` : "1"}`;
}
