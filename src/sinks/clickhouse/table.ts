import { clickhouseType } from "../../avro/clickhouse-type.js";
import type { AvroField } from "../../avro/schema.js";
import { UsageError } from "../../core/errors.js";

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
  readonly columns: string;

  constructor(
    readonly name: string,
    readonly identity: Identity,
    readonly fields: AvroField[],
  ) {
    this.rawName = `${name}_raw`;
    this.raw = quoteName(this.rawName);
    this.view = quoteName(name);
    this.columns = fields.map((field) => quoteName(field.name)).join(", ");
  }

  /**
   * Rows merge where their sorting key is equal, and the highest `_version` stays: any success, then the latest.
   * There is no PARTITION BY, because rows in different partitions never merge.
   */
  get createTable(): string {
    const byId = this.identity === "id";
    return `CREATE TABLE IF NOT EXISTS ${this.raw} (
      ${this.fields.map(({ name, type }) => `${quoteName(name)} ${clickhouseType(type)},`).join("\n      ")}
      _version UInt64 MATERIALIZED bitShiftLeft(toUInt64(ok), 62) + toUInt64(toUnixTimestamp64Milli(fetched_at))
    ) ENGINE = ReplacingMergeTree(_version)
    ORDER BY ${byId ? "request_id" : "(source_partition, source_offset, request_id)"}
    SETTINGS index_granularity = ${byId ? 1024 : 8192}, non_replicated_deduplication_window = 1000,
      fsync_after_insert = 1, fsync_part_directory = 1
    COMMENT 'rowcall format ${FORMAT}, rows by ${this.identity}'`;
  }

  get createView(): string {
    return `CREATE VIEW IF NOT EXISTS ${this.view} AS SELECT ${this.columns} FROM ${this.raw} FINAL`;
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
