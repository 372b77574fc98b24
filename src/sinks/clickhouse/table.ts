import { clickhouseType } from "../../avro/clickhouse-type.js";
import type { Field } from "../../avro/schema.js";
import { UsageError } from "../../core/errors.js";
import type { Result } from "../../core/result.js";

const FORMAT = 1;

/** What makes two rows the same row: their place in the source, or the fields named in `id`. */
export type Identity = "position" | "id";

export function quoteName(name: string): string {
  return `"${name.replace(/["\\]/g, "\\$&")}"`;
}

/** The table that takes every insert, and the view over it that shows one result a row. */
export class Table {
  readonly rawName: string;
  readonly raw: string;
  readonly view: string;
  /** ClickHouse types by column name, in the order of `valuesOf`. */
  readonly columns: Map<string, string>;
  private readonly resultNames: (keyof Result)[];

  constructor(
    readonly name: string,
    readonly identity: Identity,
    resultFields: Field[],
    /** From a response schema or raw mode. A failed row has no values for them, so they can be null. */
    private readonly typedFields: Field[] = [],
  ) {
    this.rawName = `${name}_raw`;
    this.raw = quoteName(this.rawName);
    this.view = quoteName(name);
    this.resultNames = resultFields.map((field) => field.name as keyof Result);
    this.columns = new Map([
      ...resultFields.map((field) => [field.name, clickhouseType(field.type)] as const),
      ...typedFields.map((field) => [field.name, clickhouseType(field.type, true)] as const),
    ]);
  }

  valuesOf(result: Result): unknown[] {
    const values: unknown[] = this.resultNames.map((name) => result[name]);
    for (const { name } of this.typedFields)
      values.push(Object.hasOwn(result.columns, name) ? result.columns[name] : null);
    return values;
  }

  /**
   * Rows merge where their sorting key is equal, and the highest `_version` stays: any success, then the latest.
   * There is no PARTITION BY, because rows in different partitions never merge.
   */
  get createTable(): string {
    const byId = this.identity === "id";
    return `CREATE TABLE IF NOT EXISTS ${this.raw} (
      ${[...this.columns].map(([name, type]) => `${quoteName(name)} ${type},`).join("\n      ")}
      _version UInt64 MATERIALIZED bitShiftLeft(toUInt64(ok), 62) + toUInt64(toUnixTimestamp64Milli(fetched_at))
    ) ENGINE = ReplacingMergeTree(_version)
    ORDER BY ${byId ? "request_id" : "(source_partition, source_offset, request_id)"}
    SETTINGS index_granularity = ${byId ? 1024 : 8192}, non_replicated_deduplication_window = 1000,
      fsync_after_insert = 1, fsync_part_directory = 1
    COMMENT 'rowcall format ${FORMAT}, rows by ${this.identity}'`;
  }

  /** A view keeps the columns that it was made with, so it is replaced when the table gains one. */
  createView(replace: boolean): string {
    return `CREATE ${replace ? "OR REPLACE VIEW" : "VIEW IF NOT EXISTS"} ${this.view} AS SELECT * FROM ${this.raw} FINAL`;
  }

  addColumn(name: string): string {
    return `ALTER TABLE ${this.raw} ADD COLUMN IF NOT EXISTS ${quoteName(name)} ${this.columns.get(name)}`;
  }

  /** The columns that a table with these types lacks. Refuses one that has a column of another type. */
  missingFrom(existing: Map<string, string>): string[] {
    const plain = (type: string): string => type.replace(/[`"\s]/g, "");
    for (const [name, type] of this.columns) {
      const found = existing.get(name);
      if (found === undefined || plain(found) === plain(type)) continue;
      const wayOut = 'Give the field another name, or the sink another "table".';
      throw new UsageError(
        `the column "${name}" of ${this.rawName} is ${found}, and the schema makes it ${type}. ${wayOut}`,
      );
    }
    return [...this.columns.keys()].filter((name) => !existing.has(name));
  }

  /** Refuses a table that would not keep the guarantees. */
  checkComment(comment: string): void {
    const [, format, identity] = /^rowcall format (\d+), rows by (\w+)/.exec(comment) ?? [];
    const wayOut = 'Give the pipeline another "name", or its sink another "table".';
    if (!format) throw new UsageError(`the table ${this.rawName} was not made by rowcall. ${wayOut}`);
    if (Number(format) > FORMAT)
      throw new UsageError(`the table ${this.rawName} has format ${format}. Upgrade rowcall.`);
    if (identity === this.identity) return;
    const made = identity === "id" ? "with" : "without";
    throw new UsageError(
      `the table ${this.rawName} was made ${made} "id", so every row would be called again. ${wayOut}`,
    );
  }
}
