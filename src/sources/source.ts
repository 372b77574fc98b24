import type { Heading } from "../formats/csv/csv-header.js";
import type { Row } from "../rows/row.js";
import type { RowTyping } from "../rows/typing.js";
import type { RecordType } from "../types/type.js";
import type { Bounds, Range } from "./bounds.js";
import type { LoadHistory, Mark } from "./mark.js";

/** The usual size of a batch. Each batch may cost one lookup in the ledger. */
export const BATCH_ROWS = 2000;
/** Batch size where a read costs no round trip. Rows are then freed before the garbage collector has to move them. */
export const SMALL_BATCH_ROWS = 250;
export const BATCH_BYTES = 2 << 20;

export interface RowBatch {
  rows: Row[];
  /** The offset to commit once these rows, and all before them, are stored. */
  nextOffset: number;
  /** About how many rows follow. */
  remaining: number;
  /** Nothing more is expected, so waiting for a fuller checkpoint is pointless. */
  last: boolean;
  tombstones?: number;
  /** Offsets that retention removed before they were read. */
  expired?: number;
}

/** The leader epochs of the records that have been read. After a log is cut, its offsets come again in a later epoch. */
export interface Epochs {
  at(offset: number): number | undefined;
  /** The first offset that was read in a later epoch, or infinity. */
  endOf(epoch: number): number;
}

export interface Partition {
  id: number;
  /** Partitions of one lane share its call slots. */
  lane?: number;
  /** Tells a topic from an earlier topic with the same name, or a file of a folder from any other file or version. */
  origin?: string;
  /** For a sink that knows a row only by its offset. */
  epochs?: Epochs;
  /** Reading costs no round trip, and batches have `wantedRows` rows in place of BATCH_ROWS. */
  isQuick?: boolean;
  /**
   * Set if each read starts at the first row, also after a restart. It says what has become of the rows that the earlier
   * reads have stored.
   */
  earlierRows?: "kept" | "discarded";
  /** Starts at the committed offset. Asking for the next batch is the credit that lets the source read on. */
  read(signal: AbortSignal, wantedRows?: () => number): AsyncIterator<RowBatch>;
  commit(offset: number, signal: AbortSignal): Promise<void>;
}

export interface Lease {
  /** Resolves when the partition's work has drained, is stored and is committed. */
  release(): Promise<void>;
}

export interface SourceMetadata {
  description: string;
  /** The fields that every row has, where the source knows them. */
  columns?: string[];
  /** Without `columns`: the fields that at least one row has. */
  fields?: string[];
  /** The cells of a header, in order. An unnamed column has the field `column_N`. */
  headings?: Heading[];
  /** Replaces a part of the plan's typing, where only opening shows the format. */
  typing?: Pick<RowTyping, "text">;
  /** A CSV file's delimiter. */
  delimiter?: string;
  /** The schema that the rows bring along. */
  schema?: RecordType;
  /** The first rows of a text file. */
  sample?: Row[];
  /** A table's primary key. */
  key?: string[];
}

/** One reading of a whole file or table, over as many runs as it takes. */
export interface Load {
  name: string;
  /** Changes where the same load would be divided in another way. */
  version: string;
  startedAt: number;
  /** How many ranges a table is divided into. */
  ranges?: number;
  /** For a load of several files: each one's `origin`. A file that an earlier load had brings no new rows. */
  origins?: string[];
  /** For a file: changes with `where`. A sink adds it, since the same bytes then bring other rows. */
  selection?: string | undefined;
  /** For an incremental load: the mark that holds once the load is published. */
  mark?: Mark | undefined;
}

/** Where a consumer group stands in one partition. */
export interface Position {
  partition: number;
  committed: number | null;
  end: number;
  lag: number;
}

export interface GroupStart {
  /** The config's `start`, as written. */
  start: string | undefined;
  /** About how many rows the group leaves out, and how many it has ahead. */
  skipped: number;
  backlog: number;
}

export interface Source {
  /** Tries the source once, and throws if it cannot be read. */
  open(): Promise<SourceMetadata>;
  /** Only `check --connect` calls this, after `open`. It throws what a run would fail on, and changes nothing that a user would see. */
  verify?(): Promise<void>;
  /**
   * Before `run`, where the source has a consumer group: commits where a group with no offsets begins. With `dry` it
   * commits nothing. Undefined for a group that has offsets.
   */
  beginGroup?(dry: boolean, signal: AbortSignal): Promise<GroupStart | undefined>;
  /** By partition: the group's offset, and an offset from which a worker is known to have read up to there. */
  committed?(): Promise<Map<number, { offset: number; readSince?: number }>>;
  /** Before `run`, where the source has an end: gives the unfinished load, or else a new one. An incremental source needs `history`. */
  begin?(signal: AbortSignal, history?: LoadHistory): Promise<Load>;
  /** After `begin`: the sinks hold these ranges. This replaces the source's own record of finished ranges. */
  skipRanges?(ranges: Set<number>): void;
  /** The load is whole in every sink. */
  finish?(): Promise<void>;
  /** Leases out partitions as they come. Resolves when the source's end is committed, or on `stop`. */
  run(lease: (partition: Partition) => Lease, stop: AbortSignal): Promise<void>;
  /** After `run`: whether this worker had partition 0 at the end. */
  readonly ownedFirstPartition: boolean;
  /** The part of all partitions that this worker has, from 0 to 1. */
  share(): number;
  /** During `run`: about how many rows are in partitions that have yet to give a batch. */
  unleasedRows?(): number;
  /** Every row up to the end. It joins no group and commits nothing. */
  scan(): AsyncIterable<{ partition: number; rows: Row[] }>;
  /** The offsets that a replay's bounds stand for. */
  locate?(bounds: Bounds): Promise<Range>;
  close(): Promise<void>;
}
