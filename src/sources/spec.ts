import type { z } from "zod";
import type { Inventory } from "../clients/inventory.js";
import type { TopicOptions } from "../clients/kafka/options.js";
import type { Environment } from "../config/data-folder.js";
import type { Runtime } from "../core/runtime.js";
import type { Secrets } from "../core/secrets.js";
import type { Content } from "../rows/row.js";
import type { RowTyping } from "../rows/typing.js";
import type { RecordType } from "../types/type.js";
import type { Range } from "./bounds.js";
import type { LoadHistory, Standing } from "./mark.js";
import type { Position, Source } from "./source.js";

/** All that rowcall knows about one kind of source. Other code asks for a trait, never for the type. */
export interface SourceSpec<Options extends { type: string } = { type: string }> {
  type: Options["type"];
  /** Checks the config's `source` section. */
  options: z.ZodType<Options>;
  traits(options: Options): SourceTraits;
  /** Resolves paths and fills in defaults. It opens nothing, and imports no heavy library. */
  plan(options: Options, pipeline: SourcePipeline): SourcePlan;
}

export interface SourcePipeline extends Environment {
  name: string;
  secrets: Secrets;
  /** The file and line of a key of the source. */
  locate(key: string): string;
  /** Reads a time as `replay --from` does. `key` names it in an error. */
  parseTime(text: string, key: string): number;
}

export type PlannedSource = SourceTraits & SourcePlan;

/** A trait that is left out is false. */
export interface SourceTraits {
  /** What messages call the source, such as "file". */
  noun: string;
  /** A run ends by itself after the last row. */
  hasEnd: boolean;
  /** A row has the same offset each time it is read. Otherwise results can only be found by their id. */
  stableOffsets: boolean;
  /** Reading resumes at a committed offset. Otherwise each run reads from the start, and the ledger skips stored rows. */
  commitsOffsets?: boolean;
  hasOnePartition?: boolean;
  /** Rows come with a key for `order: key`. */
  hasKeys?: boolean;
  /** `open` may give a primary key. */
  hasPrimaryKey?: boolean;
  /** `open` may give a schema. */
  bringsSchema?: boolean;
  /** A load has only the rows that changed since the load before it. */
  isIncremental?: boolean;
  /** The field that says when a row last changed. Of rows with one id, the highest value is the latest. */
  changedAtField?: string | undefined;
  /** Why several workers cannot share the source. Undefined where they can. */
  whyNotShared: string | undefined;
  /** Why `order` cannot be kept. Left out where it can. */
  whyUnordered?: string;
  /** The topic that rows are read from. */
  topic?: Pick<TopicOptions, "brokers" | "topic">;
}

export interface SourcePlan {
  typing: RowTyping;
  /** Replaces the trait, where only the resolved path shows it. */
  hasOnePartition?: boolean;
  /** For `check`: lines of a label and a text. */
  describe(): [string, string][];
  /** Imports the source's code, and makes the source. */
  create(context: SourceContext): Promise<Source>;
  group?: { name: string; watch(): Promise<GroupWatcher> };
  /** For `reset`: the pipeline's position in the source, and how to delete it. Left out by a source that keeps none. */
  inventory?(): Promise<Inventory>;
  /** How to write rows to the source, for `generate`. Throws a UsageError for a format that it cannot write. */
  producerOptions?(): TopicOptions;
  /** Decodes stored bytes again, for a replay of failures. */
  createDecoder?(context: SourceContext): Promise<Decoder>;
  /** Needed where a new version reuses offsets, as a file's does. Says whether the present version can be read again. */
  isReadable?(): boolean;
  /** Whether the source would read a local file at this absolute path, were one there. */
  wouldRead?(path: string): Promise<boolean>;
  /** What users call each partition, such as a file's name. It lacks those that cannot be had cheaply. */
  partitionNames?(): Promise<Map<number, string>>;
  /** Begins a load, and hands its ranges to the workers. Gives what `split` prints. */
  publishRanges?(context: SourceContext): Promise<object>;
  /** For an incremental source: where its next load starts. */
  standing?(history: LoadHistory): Standing;
}

export interface ReadOptions {
  toEnd: boolean;
  /** In a replay: the offsets to read. */
  range?: Range;
  /** The name of a table's load. */
  load?: string;
  /** The newest schema that an earlier source of this run has met. */
  newest?: RegisteredSchema;
  /** Called when the columns must change before a row can be stored. That row's partition waits for the stop. */
  onNewSchema?(newest: RegisteredSchema): void;
}

export interface SourceContext extends ReadOptions {
  runtime: Runtime;
  /** The schema that the config names. */
  declared: RecordType | undefined;
  /** In a replay: goes after the name of the consumer group. */
  groupSuffix?: string;
  needs: RowNeeds;
}

export interface RowNeeds {
  /** Every field that is read, and those of them without which a row fails. */
  wanted: string[];
  required: string[];
  /** The wanted fields whose spelling a column takes, as `zip_code` for "Zip Code". */
  spellings: string[];
  /** A sink matches rows by the source's primary key. */
  primaryKey: boolean;
  /** A sink deletes the rows that a load lacks. */
  allRows: boolean;
  /** An expression reads `record`, so each row needs its `record`. */
  record: boolean;
  /** Rows run in order. */
  order: boolean;
  /** The source must give each row its request_id, as neither `id` nor a stable offset does. */
  ids: boolean;
  /** Rows go straight to one sink, and need no JSON text. */
  isDirectCopy: boolean;
}

export interface RegisteredSchema {
  /** The ids of the schemas that it was made from. */
  id: string;
  schema: RecordType;
}

export interface Decoder {
  /** Gives the registry's latest schema, if there is one. */
  open(): Promise<RecordType | undefined>;
  /** Gives a promise only where a registry must be asked. `headers` are the record's, as they are in its batch. */
  read(value: Buffer, signal: AbortSignal, headers?: Buffer): Content | Promise<Content>;
  close(): Promise<void>;
}

/** Reads a topic's ends and its group's offsets, without joining the group. */
export interface GroupWatcher {
  positions(): Promise<Position[]>;
  /** How long the topic keeps a record, which may be Infinity. Undefined if the broker does not say. It never throws. */
  retentionMs(): Promise<number | undefined>;
  close(): void;
}
