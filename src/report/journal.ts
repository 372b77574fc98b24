import { hash } from "node:crypto";
import type { Connection } from "../sinks/clickhouse/connection.js";
import { quoteName, quoteText } from "../sinks/clickhouse/sql.js";

/** The minutes in [from, to). Empty minutes are reported only within [emptyFrom, emptyTo). */
export interface MinuteRange {
  from: number;
  to: number;
  emptyFrom: number;
  emptyTo: number;
  /** Include minutes that are up to date. */
  all: boolean;
}

export interface Due {
  minute: number;
  /** Empty for a minute with no rows. */
  signature: string;
  /** How many times the minute had been written when it became due. */
  written: number;
}

export interface Unposted {
  minute: number;
  digest: string;
  report: string;
}

/** A journal row. Earlier releases sometimes left `report` empty. */
export interface Recorded {
  job: string;
  minute: number;
  report: string;
}

/**
 * An append-only table of what has been reported. A minute is up to date if its last write used its current rows and no
 * other worker wrote it meanwhile. A former owner's stale file is therefore noticed and replaced.
 */
export class ReportJournal {
  private readonly table: string;
  /** A hash of the URL, which may hold a secret. It is the signature of "posted" rows. */
  private readonly recipient: string;

  constructor(
    private readonly connection: Connection,
    view: string,
    /** Identifies the reports' destination. */
    private readonly job: string,
    url = "",
  ) {
    this.table = tableOf(view);
    this.recipient = hash("sha256", url).slice(0, 16);
  }

  static prepare(connection: Connection, view: string): Promise<void> {
    return connection.run(`CREATE TABLE IF NOT EXISTS ${tableOf(view)} (
      job LowCardinality(String), step Enum8('written' = 1, 'posted' = 2), minute Int64, signature String, turn UInt32,
      digest String, report String, at DateTime64(6, 'UTC') DEFAULT now64(6)
    ) ENGINE = MergeTree ORDER BY (job, step, minute) COMMENT 'rowcall reports, format 1'`);
  }

  /** The last few reports of each job, the latest first. */
  static async latestReports(connection: Connection, view: string): Promise<Recorded[]> {
    const rows = await connection.rows<[string, string, string]>(`SELECT job, minute, report FROM ${tableOf(view)}
      WHERE step = 'written' ORDER BY at DESC LIMIT 5 BY job LIMIT 100`);
    return rows.map(([job, minute, report]) => ({ job, minute: Number(minute), report }));
  }

  /** When this job first wrote a report, in milliseconds since 1970. */
  async firstRun(): Promise<number | undefined> {
    const [first] = await this.connection.onlyRow(`SELECT toUnixTimestamp64Milli(min(at)) FROM ${this.writtenRows}`);
    return Number(first) || undefined;
  }

  /** The range's oldest due minutes. `signatures` is the SQL from `Events.signatures`. */
  async due(signatures: string, { from, to, emptyFrom, emptyTo, all }: MinuteRange, limit: number): Promise<Due[]> {
    const empties = `SELECT toInt64(number + ${emptyFrom}) AS minute, '' AS signature FROM numbers(${Math.max(0, emptyTo - emptyFrom)})`;
    const [rows] = await this.connection.onlyRow<[[string, string, string][]]>(`
      SELECT arraySort(groupArray((minute, signature, written)::Tuple(Int64, String, UInt64))) FROM (
      SELECT minute, now.signature AS signature, ifNull(written, 0) AS written
      FROM (SELECT minute, max(signature) AS signature FROM (${signatures} UNION ALL ${empties}) GROUP BY minute) AS now
      LEFT JOIN (SELECT minute, count() AS written, max((turn, signature)) AS latest FROM ${this.writtenRows} GROUP BY minute) AS past
      USING minute
      WHERE minute >= ${from} AND minute < ${to}
        AND (${all} OR written = 0 OR now.signature != '' AND latest != (written, now.signature))
      ORDER BY minute LIMIT ${limit})`);
    return rows.map(([minute, signature, written]) => ({
      minute: Number(minute),
      signature,
      written: Number(written),
    }));
  }

  /** The minute's latest report, or an empty text. */
  async lastReport(minute: number): Promise<string> {
    const query = `SELECT argMax(report, at) FROM ${this.writtenRows} AND minute = ${minute}`;
    return (await this.connection.onlyRow<[string]>(query))[0];
  }

  /** `digest` is empty for a report that is not to be posted. */
  written({ minute, signature, written }: Due, digest: string, report: string): Promise<void> {
    return this.add({ step: "written", minute, signature, turn: written + 1, digest, report });
  }

  /** The oldest minutes whose latest report has not been posted. */
  async unposted(limit: number): Promise<Unposted[]> {
    const latest = (from: string): string => `SELECT minute, argMax(digest, at) AS last FROM ${from} GROUP BY minute`;
    const posted = `${this.table} WHERE step = 'posted' AND (job = ${quoteText(this.job)} OR signature = '${this.recipient}')`;
    const rows = await this.connection.rows<[string, string, string]>(`
      SELECT minute, argMax(digest, at) AS last, argMax(report, at) AS text FROM ${this.writtenRows} AND minute IN (
        SELECT minute FROM (${latest(this.writtenRows)}) WHERE last != '' AND (minute, last) NOT IN (${latest(posted)})
        ORDER BY minute LIMIT ${limit}
      ) GROUP BY minute ORDER BY minute`);
    return rows.map(([minute, digest, report]) => ({ minute: Number(minute), digest, report }));
  }

  posted({ minute, digest }: Unposted): Promise<void> {
    return this.add({ step: "posted", minute, digest, signature: this.recipient });
  }

  private get writtenRows(): string {
    return `${this.table} WHERE job = ${quoteText(this.job)} AND step = 'written'`;
  }

  private add(row: object): Promise<void> {
    return this.connection.insertRow(this.table, { job: this.job, ...row });
  }
}

function tableOf(view: string): string {
  return quoteName(`${view}_reports`);
}
