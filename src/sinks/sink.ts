import type { Result } from "../rows/result.js";
import type { ResultSchema } from "../rows/result-schema.js";
import type { Task } from "../rows/task.js";
import type { Epochs, Load } from "../sources/source.js";
import type { Connection } from "./clickhouse/connection.js";
import type { Table } from "./clickhouse/table.js";
import type { StoredVersions } from "./stored-versions.js";

/** About how many bytes `read` gives in one page. */
export const PAGE_BYTES = 8 << 20;

export interface RowRef {
  id: string;
  offset: number;
}

/** A writer stores its waiting results when any of these is reached. */
export interface Batching {
  rows: number;
  bytes: number;
  interval: number;
  /** A batch that takes longer than this counts as an outage. */
  stalledMs: number;
}

/** What a writer writes to: a sink, or a follower that fills a sink. */
export interface Destination<Item, Pack extends { bytes: number } = { bytes: number }> {
  readonly description: string;
  /** Replaces the pipeline's checkpoint settings. */
  readonly batching?: Partial<Batching>;
  /** Encodes items of one partition for the wait until their batch. A compact form spares the garbage collector. */
  pack(partition: number, items: Item[]): Pack;
  /** Repeating a call with the same token stores nothing twice. A token is never used for other results. */
  store(packs: Pack[], token: string): Promise<void>;
}

/** What every sink does. While it is away, any method throws an OutageError. In `connect` and `open` any error is fatal. */
export interface Sink<Pack extends { bytes: number } = { bytes: number }> extends Destination<Result, Pack> {
  /** After `open`: changes when the place where results go is deleted and made again, as by a reset. */
  readonly generation?: string | undefined;
  /** Tries the sink, and changes nothing. Says whether everything that `open` would make is there. */
  connect(): Promise<boolean>;
  /** Only `check --connect` calls this, after `connect`. It throws what a run would fail on, and changes nothing that a user would see. */
  verify?(): Promise<void>;
  /** Makes what is missing, and throws if the sink cannot be used. */
  open(): Promise<void>;
  close(): Promise<void>;
}

/** A sink that can say which rows it holds. In each list of rows, the offsets rise. */
export interface Ledger {
  /** No row of the partition is stored above this offset. -1 where none is stored. */
  highestOffset(partition: number): Promise<number>;
  /** The versions of those given rows that are stored, and perhaps others. Only a leader must know which failed. */
  storedVersions(partition: number, rows: RowRef[], requests?: WantedRequests): Promise<StoredVersions>;
}

/** Asks a `Queryable` ledger also for the request that each result answered. Results that are known to be current go without. */
export interface WantedRequests {
  /** Leaves out the hashes that begin so. */
  unlessOf?: string | undefined;
  /** Leaves out the results that were fetched at this time or later. */
  unlessSince?: number | undefined;
}

/** A sink that can give its results back. */
export interface ResultReader {
  /** A read may miss what was just stored, as on a replica. */
  readonly readsMayLag?: boolean;
  /** The sink deletes results by itself, so a missing result may never come. */
  readonly expiresResults?: boolean;
  /** Set where the config's `retention` deletes a result this long after its fetched_at. */
  readonly retentionMs?: number | undefined;
  /** The current result of each given row that is stored, a page at a time. */
  read(partition: number, rows: RowRef[]): AsyncIterable<Result[]>;
}

export interface ParquetPage {
  /** How many of the given rows, after those of earlier pages, this page was made for. It may lack some of them. */
  rows: number;
  /** A whole file with the columns of a result, in the order of the offsets. */
  bytes: Buffer;
}

/** A leader that can encode its results as Parquet. */
export interface ParquetGiver {
  /** The current results that name these rows' places. The pages may end before the rows do. */
  readParquet(partition: number, rows: RowRef[]): AsyncIterable<ParquetPage>;
}

/** A pack for `store`, and the rows that are in it. */
export interface ParquetPack {
  pack: { bytes: number };
  offsets: Float64Array;
  ranks: Float64Array;
  idAt(at: number): string;
}

/** A follower that can store Parquet without decoding it. `store` leaves out the results that the sink holds. */
export interface ParquetTaker {
  readonly takesParquet: boolean;
  /** Undefined for a file that the sink cannot use. */
  packParquet(partition: number, file: Buffer): Promise<ParquetPack | undefined>;
}

/** A sink that shows a load only when the load is whole. The methods are called in this order, after `open`. */
export interface LoadTaker {
  /** `load` is undefined for a topic or a replay. Gives the ranges that the sink holds, if it commits whole ranges. */
  begin(load: Load | undefined): Promise<Set<number> | undefined>;
  /** The sink knows a row by its offset in this reading, not by the offset that an earlier result names. */
  readonly usesCurrentOffsets: boolean;
  /** A partition is about to be read, from its start or from its committed offset. */
  start(partition: number, origin: string | undefined, epochs?: Epochs): void;
  /** The offset is about to be committed. With `isEnd`, no row follows. */
  beforeCommit(partition: number, offset: number, isEnd: boolean): Promise<void>;
  /** Every row of the load is stored. */
  finish(): Promise<void>;
}

/** A sink whose results can be read with ClickHouse's SQL, as reports, replays and several commands do. */
export interface Queryable {
  readonly connection: Connection;
  readonly table: Table;
  /** After `connect`: how a query selects one of the table's columns, which a table from an earlier release may lack. */
  selected(column: string): string;
  /** Every typed column that the table has had. Undefined where there is no table. */
  storedSchema(): Promise<ResultSchema | undefined>;
}

export type QueryableSink = Sink & Ledger & Queryable;

/** Other sinks are filled from the leader, so it must give its results back. */
export type Leader = Sink & Ledger & ResultReader;

/** A pipeline's sinks: any one sink, or a leader and its followers. */
export type Sinks = [Sink] | [Leader, ...Sink[]];

export function hasFollowers(sinks: Sinks): sinks is [Leader, ...Sink[]] {
  return sinks.length > 1;
}

export function isLedger(sink: Sink): sink is Sink & Ledger {
  return "storedVersions" in sink;
}

export function readsBack(sink: Sink): sink is Leader {
  return isLedger(sink) && "read" in sink;
}

export function givesParquet(sink: Sink): sink is Sink & ParquetGiver {
  return "readParquet" in sink;
}

export function takesParquet(sink: Sink): sink is Sink & ParquetTaker {
  return "takesParquet" in sink && sink.takesParquet === true;
}

export function takesLoads(sink: Sink): sink is Sink & LoadTaker {
  return "begin" in sink;
}

export function isQueryable(sink: Sink): sink is QueryableSink {
  return isLedger(sink) && "storedSchema" in sink;
}

export function byOffset(a: { offset: number }, b: { offset: number }): number {
  return a.offset - b.offset;
}

export function refOf({ request_id, source_offset }: Result): RowRef {
  return { id: request_id, offset: source_offset };
}

/** The rows of some packs, by partition and in the order of their offsets. */
export function byPartition<Row extends RowRef>(packs: { partition: number; rows: Row[] }[]): Map<number, Row[]> {
  const partitions = new Map<number, Row[]>();
  for (const { partition, rows } of packs) {
    const all = partitions.get(partition) ?? [];
    partitions.set(partition, all);
    for (const row of rows) all.push(row);
  }
  for (const rows of partitions.values()) rows.sort(byOffset);
  return partitions;
}

export function refsOf(tasks: Task[]): RowRef[] {
  return tasks.map(({ id, row }) => ({ id, offset: row.offset }));
}
