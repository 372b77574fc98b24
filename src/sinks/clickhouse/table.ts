import { randomUUID } from "node:crypto";
import { UsageError } from "../../core/errors.js";
import type { Json } from "../../core/json.js";
import type { Result } from "../../rows/result.js";
import type { ResultSchema } from "../../rows/result-schema.js";
import { clickhouseType } from "../../types/clickhouse-type.js";
import { type Field, isFlat, nullable, recordOf } from "../../types/type.js";
import { HIDDEN_COLUMNS } from "./hidden-columns.js";
import { NULLS_COLUMN, nullPaths, restored } from "./nulls.js";
import { IN_CLICKHOUSE, keepingOriginals, restoreOriginals } from "./originals.js";
import { quoteName } from "./sql.js";

export const FORMAT = 2;
export const NOT_IN_VIEW: string[] = [NULLS_COLUMN, ...HIDDEN_COLUMNS.map(({ name }) => name)];
const NULLS_FIELD: StoredField = { name: NULLS_COLUMN, type: { kind: "array", of: { kind: "string" } } };

/**
 * The highest version survives a merge: a success wins, then the latest replay, then the first to arrive. A former
 * owner's late insert therefore never changes a response that another sink may have copied.
 */
export const VERSION = `bitShiftLeft(toUInt64(ok), 62) + bitShiftLeft(toUInt64(revision), 29)
  + toUInt64(bitShiftLeft(toInt64(1), 42) + revision * 1000 - toUnixTimestamp64Milli(now64()))`;

/** All that a result with no hash says of its request. */
export const REQUEST_LINE = "if(method = '', '', concat(method, ' ', url))";

export const RECENT_INDEX = "recent fetched_at TYPE minmax GRANULARITY 1";

/** Its comment tells the table from an earlier table of the same name. Not every database gives its tables a UUID. */
export const GENERATION_COLUMN = "ok";

/** What makes two rows the same row: their place in the source, or the fields named in `id`. */
type Identity = "position" | "id";

type StoredField = Pick<Field, "name" | "type">;

/** The raw table that takes every insert, and the view that shows one result per row. */
export class Table {
  readonly rawName: string;
  readonly raw: string;
  readonly view: string;
  /** In the order of `valuesOf`. */
  readonly fields: StoredField[];
  /** ClickHouse types by column name. */
  readonly columns: Map<string, string>;
  readonly comment: string;
  /** Replaces the values that ClickHouse cannot hold. */
  readonly fit: <T extends Pick<Result, "columns">>(result: T) => T;
  private readonly hasNulls: boolean;

  constructor(
    readonly name: string,
    readonly identity: Identity,
    readonly resultSchema: ResultSchema,
  ) {
    this.rawName = `${name}_raw`;
    this.raw = quoteName(this.rawName);
    this.view = quoteName(name);
    this.comment = `'rowcall format ${FORMAT}, rows by ${identity}'`;
    this.hasNulls = !isFlat(recordOf(resultSchema.typedFields));
    const target = { name: "ClickHouse", range: IN_CLICKHOUSE };
    this.fit = resultSchema.outOfRange.resultFit(resultSchema.typedFields.map(nullable), target);
    const hidden = HIDDEN_COLUMNS.map(({ name }): StoredField => ({ name, type: { kind: "string" } }));
    this.fields = [...resultSchema.record.fields, ...(this.hasNulls ? [NULLS_FIELD] : []), ...hidden];
    this.columns = new Map(this.fields.map(({ name, type }) => [name, clickhouseType(type)]));
  }

  valuesOf(given: Result): Json[] {
    const result = keepingOriginals(given, this.fit(given));
    const values = this.resultSchema.valuesOf(result);
    if (this.hasNulls) values.push(nullPaths(this.resultSchema.typedFields, result.columns));
    for (const { key } of HIDDEN_COLUMNS) values.push(result[key] ?? "");
    return values;
  }

  /** The reverse of `valuesOf`, from ClickHouse's JSON output. */
  resultOf(values: Json[]): Result {
    const hidden = values.splice(-HIDDEN_COLUMNS.length) as string[];
    const result = this.resultSchema.resultOf(restored(this.resultSchema.record.fields, values));
    for (const [at, { key }] of HIDDEN_COLUMNS.entries()) if (hidden[at]) result[key] = hidden[at];
    restoreOriginals(result, this.resultSchema.typedFields);
    return result;
  }

  /** Typed columns are added later. There is no PARTITION BY, because rows in different partitions never merge. */
  get createTable(): string {
    const byId = this.identity === "id";
    const commentOf = (name: string): string =>
      name === GENERATION_COLUMN ? ` COMMENT 'rowcall generation ${randomUUID()}'` : "";
    return `CREATE TABLE IF NOT EXISTS ${this.raw} (
      ${this.resultSchema.resultFields.map(({ name }) => `${name} ${this.columns.get(name)}${commentOf(name)},`).join("\n      ")}
      _version UInt64 MATERIALIZED ${VERSION},
      INDEX ${RECENT_INDEX}
    ) ENGINE = ReplacingMergeTree(_version)
    ORDER BY ${byId ? "request_id" : "(source_partition, source_offset, request_id)"}
    SETTINGS index_granularity = ${byId ? 1024 : 8192}, non_replicated_deduplication_window = 1000,
      fsync_after_insert = 1, fsync_part_directory = 1
    COMMENT ${this.comment}`;
  }

  /** A view keeps its original columns, so it must be replaced when the table's columns change. */
  createView(replace: boolean): string {
    const query = `SELECT * EXCEPT (${NOT_IN_VIEW}) FROM ${this.raw} FINAL`;
    return `CREATE ${replace ? "OR REPLACE VIEW" : "VIEW IF NOT EXISTS"} ${this.view} AS ${query}`;
  }

  /** Returns the format version in a table's comment. Throws if the table is foreign or incompatible. */
  checkComment(comment: string): number {
    const [, format, identity] = /^rowcall format (\d+), rows by (\w+)/.exec(comment) ?? [];
    const wayOut = 'Give the pipeline another "name", or its sink another "table".';
    if (!format) throw new UsageError(`the table ${this.rawName} was not made by rowcall. ${wayOut}`);
    if (Number(format) > FORMAT)
      throw new UsageError(`the table ${this.rawName} has format ${format}. Upgrade rowcall.`);
    if (identity === this.identity) return Number(format);
    const made = identity === "id" ? "with" : "without";
    throw new UsageError(
      `the results in ${this.name} were made ${made} "id", and the config now has ${identity === "id" ? "none" : "one"}, so they cannot be matched to its rows. ` +
        `To go on with them, ${identity === "id" ? 'put "id" back' : 'remove "id"'}. To start over and call every row again, delete them with ` +
        '"rowcall reset CONFIG", or keep them and give the pipeline another "name" or its sink another "table".',
    );
  }
}
