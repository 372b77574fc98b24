// What the benchmarks of partitioned tables share: a year of orders in PostgreSQL, and rowcall's copy of them.

import { deepStrictEqual } from "node:assert";
import { writeFileSync } from "node:fs";
import { join } from "node:path";
import pg from "pg";
import { postgresqlServer } from "../../scripts/services/postgresql.js";
import { rowcall, type Timed, withServers } from "../harness.js";
import { sparkOnIceberg } from "../spark-iceberg.js";

export const YEAR_SECONDS = 365 * 86_400;
const [BATCHES, PARTITIONS] = [15, 2];
const SUMS = `SELECT count(*) AS all_rows, count(DISTINCT id) AS ids, sum(total) AS total,
  count(DISTINCT CAST(created_at AS date)) AS days FROM`;

export interface SparkRun extends Timed {
  /** Without the start and the end of Spark's session. */
  workSeconds: number;
}

export class Orders {
  private constructor(
    private readonly url: string,
    private readonly rows: number,
  ) {}

  /** `second` is SQL that gives the second of the year in which order number n was made. */
  static with<T>(rows: number, second: string, work: (orders: Orders) => Promise<T>): Promise<T> {
    return withServers([postgresqlServer], async ([url = ""]) => {
      const orders = new Orders(url, rows);
      await orders.query(`CREATE UNLOGGED TABLE orders AS SELECT n AS id, (n * 7919 % 100000)::int AS customer,
          (ARRAY['new', 'paid', 'sent', 'returned'])[n % 4 + 1] AS status, (n * 31 % 99999 / 100.0)::numeric(12, 2) AS total,
          at AS created_at, at AS updated_at, md5(n::text) AS reference, n % 3 = 0 AS gift
        FROM generate_series(0::bigint, ${rows - 1}) AS n,
          LATERAL (SELECT timestamptz '2025-01-01 00:00Z' + (${second}) * interval '1 s' AS at) AS times;
        ALTER TABLE orders ADD PRIMARY KEY (id)`);
      await orders.query("VACUUM ANALYZE orders");
      return work(orders);
    });
  }

  async query(sql: string): Promise<pg.QueryResult> {
    const client = new pg.Client({ connectionString: this.url, options: "-c TimeZone=UTC" });
    await client.connect();
    return client.query(sql).finally(() => client.end());
  }

  /** Runs rowcall, with its table in `dir`. */
  async copy(dir: string, source: object = {}, sink: object = {}): Promise<Timed & { ok: number }> {
    const split = { column: "id", width: Math.ceil(this.rows / BATCHES), partitions: PARTITIONS };
    const table = { table: "lake.shop.orders", path: ".", create_table: true, partition_by: "day(created_at)" };
    const config = {
      name: "p",
      source: { type: "database", url: this.url, table: "orders", split, ...source },
      sinks: [{ type: "iceberg", ...table, ...sink }],
    };
    writeFileSync(join(dir, "p.json"), JSON.stringify(config));
    const outcome = await rowcall(dir, "run", "p.json", "--json");
    return { ...outcome, ok: JSON.parse(outcome.stdout).ok };
  }

  /** The same copy by Spark, in the same ranges. */
  sparkCopy(dir: string): Promise<SparkRun> {
    return this.spark(dir, "copy_by_day", `${this.rows}`, `${BATCHES * PARTITIONS}`);
  }

  async spark(dir: string, command: string, ...args: string[]): Promise<SparkRun> {
    const outcome = await sparkOnIceberg(dir, command, this.url, ...args);
    const { peak_mb, seconds } = JSON.parse(outcome.stdout);
    return { ...outcome, peakMb: peak_mb, workSeconds: seconds };
  }

  /** Has Spark read the tables in these subfolders of `dir`, and compares them with PostgreSQL's. Gives their numbers of files. */
  async check(dir: string, ...folders: string[]): Promise<number[]> {
    const expected = Object.values((await this.query(`${SUMS} orders`)).rows[0]);
    const statements = folders
      .map((folder) => `lake.${folder}.shop.orders`)
      .flatMap((table) => [`${SUMS} ${table}`, `SELECT count(*) FROM ${table}.data_files`]);
    const answers: string[][] = JSON.parse((await sparkOnIceberg(dir, "sql", ...statements)).stdout).flat();
    return folders.map((_, at) => {
      deepStrictEqual(answers[2 * at], expected);
      return Number(answers[2 * at + 1]);
    });
  }
}
