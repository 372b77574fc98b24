import { createWriteStream } from "node:fs";
import { pipeline } from "node:stream/promises";
import { OutageError } from "../core/errors.js";
import { parquetWriter } from "../formats/parquet/write.js";
import type { Connection } from "../sinks/clickhouse/connection.js";
import { StatementError, UNKNOWN_SETTING } from "../sinks/clickhouse/errors.js";
import { NULLS_COLUMN, restored } from "../sinks/clickhouse/nulls.js";
import { expiryOf } from "../sinks/clickhouse/retention.js";
import { type Grants, ON_ENGINE, privilegeOf } from "../sinks/clickhouse/server/grants.js";
import { quoteName } from "../sinks/clickhouse/sql.js";
import type { Table } from "../sinks/clickhouse/table.js";
import { allowsNull, type Field, isFlat, nullable, recordOf, withoutNull } from "../types/type.js";
import type { ReportColumns } from "./columns.js";
import { MINUTE_MS } from "./minutes.js";

/** Keeps minute numbers positive, because 0 stands for a row with no time. */
const MINUTE_BIAS = 100_000_000;
/** Kinds for which ClickHouse's Parquet output has the same types as rowcall's. */
const NATIVE_KINDS = [
  "boolean",
  "int",
  "long",
  "float",
  "double",
  "string",
  "enum",
  "uuid",
  "json",
  "date",
  "timestamp",
];
const ROWS_PER_GROUP = 20_000;
const PARQUET_SETTINGS = {
  output_format_parquet_compression_method: "zstd",
  output_format_parquet_string_as_string: 1,
  output_format_parquet_row_group_size: 50_000,
  output_format_parquet_write_bloom_filter: 0,
  output_format_parquet_parallel_encoding: 0,
  min_insert_block_size_rows: 50_000,
  max_block_size: 20_000,
  max_threads: 1,
};
/** Lets the user DELETE from a table with a projection. In ClickHouse 24.8 that is a setting of the DELETE itself. */
const FOR_DELETES = "MODIFY SETTING lightweight_mutation_projection_mode = 'rebuild'";

/** Queries the stored rows as events, grouped by the minute of their event time. */
export class Events {
  private readonly fields: Field[];
  private readonly time: string;
  private readonly minute: string;

  constructor(
    private readonly connection: Connection,
    private readonly table: Table,
    private readonly named: ReportColumns,
  ) {
    const { resultFields, rowFields, responseFields } = table.resultSchema;
    const wanted = Object.values(named);
    // Rows that failed to decode are in no minute, unless the time field is outside the row.
    const hasRow = rowFields.some(({ name }) => name === named.time_field);
    this.fields = [
      ...(hasRow ? rowFields : rowFields.map(nullable)),
      ...responseFields.map(nullable),
      ...resultFields.filter(({ name }) => wanted.includes(name)),
    ];
    this.time = quoteName(named.time_field);
    const micros = `toUnixTimestamp64Micro(${this.time}) + ${MINUTE_BIAS * MINUTE_MS * 1000}`;
    this.minute = `ifNull(intDiv(${micros}, ${MINUTE_MS * 1000}), 0)`;
  }

  /** Adds an index to find a minute's rows, and a projection to keep `signatures` cheap. */
  async prepare(): Promise<void> {
    for (const clauses of await this.changes()) {
      await this.connection.run(`ALTER TABLE ${this.table.raw} ${clauses.join(", ")}`).catch((error) => {
        if (!(clauses[0] === FOR_DELETES && error instanceof StatementError && error.code === UNKNOWN_SETTING))
          throw error;
      });
    }
  }

  /** The privileges that a run with reports needs, by table. */
  async grants(): Promise<Grants> {
    const { name, rawName } = this.table;
    return new Map([
      [rawName, (await this.changes()).flat().map(privilegeOf)],
      [`${name}_reports`, ["SELECT", "INSERT", "CREATE TABLE"]],
      ["MergeTree", [ON_ENGINE]],
    ]);
  }

  /** Whether a config's `retention` has given the table a TTL. Another worker may have done that since this one started. */
  async haveRetention(): Promise<boolean> {
    const comment = await this.connection.column(`SELECT comment FROM system.columns
      WHERE database = currentDatabase() AND table = '${this.table.rawName}' AND name = 'fetched_at'`);
    return !!expiryOf(await this.described("engine_full"), comment.join()).setBy;
  }

  /** The clauses of each ALTER TABLE statement that is still needed. */
  private async changes(): Promise<string[][]> {
    const name = quoteName(`minutes_of_${this.named.time_field}`.replace(/\W/g, "_"));
    if ((await this.described("create_table_query")).includes(`PROJECTION ${name.slice(1, -1)} `)) return [];
    return [
      ["MODIFY SETTING deduplicate_merge_projection_mode = 'rebuild'"],
      [FOR_DELETES],
      [`ADD INDEX IF NOT EXISTS ${name} ${this.time} TYPE minmax GRANULARITY 1`],
      [`ADD PROJECTION IF NOT EXISTS ${name} (SELECT ${this.minute}, count(), sum(_version) GROUP BY ${this.minute})`],
      // Covers existing rows. The server does this in the background.
      [`MATERIALIZE INDEX ${name}`, `MATERIALIZE PROJECTION ${name}`],
    ];
  }

  private async described(column: string): Promise<string> {
    const query = `SELECT ${column} FROM system.tables WHERE database = currentDatabase() AND name = '${this.table.rawName}'`;
    return (await this.connection.column(query)).join();
  }

  /** SQL that gives each non-empty minute a signature, which changes with the minute's rows or with `settings`. */
  signatures(settings: string): string {
    return `SELECT biased - ${MINUTE_BIAS} AS minute, concat(toString(rows), ' ', toString(versions), ' ${settings}') AS signature
      FROM (SELECT ${this.minute} AS biased, count() AS rows, sum(_version) AS versions FROM ${this.table.raw} GROUP BY biased)
      WHERE biased > 0`;
  }

  /** How many events a minute has. Throws where the answer is older than the one that gave the minute its signature. */
  async count(minute: number, signature: string): Promise<number> {
    const stored = this.select(minute, ["count()"], "");
    const [events, rows] = await this.connection.onlyRow(this.select(minute, ["count()", `(${stored})`]));
    // A merge also lowers the count. The minute then gets a new signature.
    if (Number(rows) < Number.parseInt(signature, 10))
      throw new OutageError("a minute has fewer rows than it just had");
    return Number(events);
  }

  /** Writes the minute's current rows to a Parquet file. */
  async export(minute: number, path: string): Promise<void> {
    const select = (columns: string[]): string => this.select(minute, columns);
    if (this.fields.every(isNative))
      return this.connection.save(select(this.fields.map(nativeColumn)), "Parquet", PARQUET_SETTINGS, path);

    const { connection, fields } = this;
    const names = [...fields.map(({ name }) => name), ...(!isFlat(recordOf(fields)) ? [NULLS_COLUMN] : [])];
    async function* chunks(): AsyncGenerator<Uint8Array> {
      const written: Uint8Array[] = [];
      const writer = parquetWriter(recordOf(fields), {}, (chunk) => written.push(chunk));
      for await (const rows of connection.pages(select(names.map(quoteName)), ROWS_PER_GROUP)) {
        await writer.add(rows.map((row) => restored(fields, row)));
        yield* written.splice(0);
      }
      await writer.finish();
      yield* written;
    }
    await pipeline(chunks, createWriteStream(path));
  }

  private select(minute: number, columns: string[], final = "FINAL"): string {
    const [from, to] = [minute, minute + 1].map(
      (edge) => `fromUnixTimestamp64Milli(toInt64(${edge * MINUTE_MS}), 'UTC')`,
    );
    return `SELECT ${columns.join(", ")} FROM ${this.table.raw} AS stored ${final}
      WHERE stored.${this.time} >= ${from} AND stored.${this.time} < ${to}`;
  }
}

function isNative({ type: declared }: Field): boolean {
  const type = withoutNull(declared);
  return NATIVE_KINDS.includes(type.kind) && !type.time && !(type.kind === "timestamp" && type.local);
}

function nativeColumn({ name, type }: Field): string {
  const column = `stored.${quoteName(name)}`;
  const value = withoutNull(type).kind === "uuid" ? `toString(${column})` : column;
  return `${allowsNull(type) ? value : `assumeNotNull(${value})`} AS ${quoteName(name)}`;
}
