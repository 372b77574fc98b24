import type { z } from "zod";
import type { Inventory } from "../clients/inventory.js";
import type { TopicOptions } from "../clients/kafka/options.js";
import type { StoreOptions } from "../clients/object-store/options.js";
import type { Environment } from "../config/data-folder.js";
import type { Log } from "../core/runtime.js";
import type { Secrets } from "../core/secrets.js";
import type { ResultSchema } from "../rows/result-schema.js";
import type { MarkStore } from "../sources/mark.js";
import type { Load } from "../sources/source.js";
import type { PlannedSource } from "../sources/spec.js";
import type { Leader, Queryable, Sink } from "./sink.js";

/**
 * All that rowcall knows about one kind of sink. Other code asks for a trait, never for the type.
 * Of several sinks, the one with the lowest `leaderRank` leads. Only a sink that can read results back may have one.
 */
export type SinkSpec<Options extends { type: string } = { type: string }> =
  (SpecOf<Options, Leader> & { leaderRank: number }) | (SpecOf<Options, Sink> & { leaderRank?: undefined });

interface SpecOf<Options extends { type: string }, Made extends Sink> {
  type: Options["type"];
  /** Checks one entry of the config's `sinks`. */
  options: z.ZodType<Options>;
  traits(options: Options): SinkTraits;
  /** Resolves paths and fills in defaults. It opens nothing, and imports no heavy library. */
  plan(options: Options, pipeline: SinkPipeline): SinkPlan<Made>;
}

export type PlannedSink = SinkTraits & ((SinkPlan<Leader> & { canLead: true }) | (SinkPlan<Sink> & { canLead: false }));

/** A trait that is left out is false. */
export interface SinkTraits {
  /** The ledger finds a result by its request_id alone, wherever its row was read. */
  findsById?: boolean;
  /** The sink is a `Queryable`. */
  isQueryable?: boolean;
  /** The sink deletes results that are older than the config's `retention`. */
  takesRetention?: boolean;
  /** Only one process at a time can open the sink. */
  isSingleProcess?: boolean;
  /** The sink commits each range of a table whole or not at all, so a plain copy needs no other ledger. */
  commitsRanges?: boolean;
  /** Without a request the sink stores only a row's own columns, so their names cannot clash with a result's. */
  storesRowsAlone?: boolean;
  /** The sink matches rows by the source's primary key. */
  needsPrimaryKey?: boolean;
  /** The setting by which each load replaces all that the sink holds. */
  replacesAllBy?: string;
  /** The setting by which a row that the sink holds is never replaced. */
  replacesNoneBy?: string;
  /** A failed row does not count as stored. Where this sink leads, the next run calls that row again. */
  refusesFailures?: boolean;
  /** The fields of a row that the sink reads. */
  readsFields?: string[];
  /** Without `id`, a row that two loads bring is stored twice. */
  addsRepeats?: boolean;
  /** The topic that results are written to. */
  topic?: Pick<TopicOptions, "brokers" | "topic">;
}

export interface SinkPipeline extends Environment {
  name: string;
  secrets: Secrets;
  hasRequest: boolean;
  id: string[] | undefined;
  /** Under `refresh`: an id may get a new result, which must replace the earlier one. */
  refreshes?: boolean;
  /** Results are found by their request_id, not by their partition and offset. */
  isById: boolean;
  source: PlannedSource;
  /** The traits of the leading sink. Undefined where this sink is the only one. */
  leader: SinkTraits | undefined;
  /** Some sink can give results back, so a row that another sink lacks costs no call. */
  keepsResults: boolean;
  /** Changes with `where`. Undefined without it. */
  selection: string | undefined;
}

export interface SinkPlan<Made extends Sink> {
  /** For `check`. */
  description: string;
  /** Imports the sink's code, and makes the sink. */
  create(context: SinkContext): Promise<Made>;
  /** What the pipeline has stored in the sink, and how to delete it. Without this, `reset` refuses the pipeline. */
  inventory?(log: Log): Promise<Inventory>;
  /** Opens the mark of an incremental source, if the sink publishes that mark with each load. */
  marks?(log: Log): Promise<MarkStore>;
  /** The store beside whose objects reports go by default. */
  objectStore?: StoreOptions;
  /** A folder that holds all the sink's data. */
  dataPath?: string;
  /** For a sink that is no ledger: whether anything was ever written to it. */
  hasRecords?(): Promise<boolean>;
}

export interface SinkContext {
  resultSchema: ResultSchema;
  log: Log;
  /** Set in a run or a replay, and in `check`. No other command changes how long results are kept. */
  run?: SinkRun;
  replay?: { revision: number; failedRowsOf?: FailedRowsOf };
}

export interface SinkRun {
  retentionMs: number | undefined;
  /** For `verify`: the privileges that the pipeline's reports need in a `Queryable`, by table. */
  otherGrants?(sink: Queryable): Promise<Map<string, string[]>>;
}

/** In a replay of a file's failures: gives those that belong to this load, as each row's offset by its request_id. */
export type FailedRowsOf = (load: Pick<Load, "name" | "startedAt">) => Promise<Map<string, number>>;
