import { hash, randomUUID } from "node:crypto";
import { setTimeout as sleep } from "node:timers/promises";
import { FatalError, UsageError } from "../core/errors.js";
import type { Runtime } from "../core/runtime.js";
import type { Connection } from "../sinks/clickhouse/connection.js";
import { quoteName } from "../sinks/clickhouse/sql.js";
import type { Table } from "../sinks/clickhouse/table.js";
import type { Replay, ReplayRequest } from "./options.js";

const HEARTBEAT_MS = 2000;
const HOLD_SECONDS = 10;
const POLL_MS = 500;
const MAX_LAG_MS = 60_000;
/** A replay that is further ahead of the clock would outrank the refreshes that live workers make meanwhile. */
const MAX_LEAD_SECONDS = 30;

export type Registered = Replay & { finished: boolean };

/** Finds the replay that a request stands for. The same flags on the same source mean the same replay, until it has finished. */
export class ReplayRegister {
  readonly key: string;
  private readonly table: string;
  private readonly flags: string;

  /**
   * `source` tells a topic or a file from another of the same name. `outdated` is the config's fingerprint, in a replay of
   * outdated results. If the config changes midway, the rows that were called are outdated again, so a new replay begins.
   */
  constructor(
    private readonly connection: Connection,
    private readonly results: Table,
    private readonly request: ReplayRequest,
    source: string | undefined,
    outdated?: string,
  ) {
    const { from, to, partitions, force, failed, id } = request;
    this.table = quoteName(`${results.name}_replays`);
    const refreshes = request.refreshesBefore === undefined ? undefined : true;
    this.flags = JSON.stringify({ from, to, partitions, force, failed, id, source, outdated, refreshes });
    this.key = hash("sha256", id ?? this.flags).slice(0, 16);
  }

  /** The replay that the request would join, if any. It changes nothing. */
  async find(): Promise<Registered | undefined> {
    const [exists] = await this.connection.column(`EXISTS TABLE ${this.table}`);
    const latest = exists === "1" ? await this.latest() : undefined;
    const { id, revision, restart } = this.request;
    if (!latest || restart || (latest.finished && !id && !revision)) return undefined;
    if (!latest.finished && latest.flags !== this.flags)
      throw new UsageError(`the replay ${id} was begun as ${latest.flags}. Repeat that, or add --restart.`);
    return latest;
  }

  /** Workers that begin together use one deduplication token, so only one insert is kept. */
  async begin(plan: Omit<Replay, "revision">): Promise<Registered> {
    await this.connection.run(`CREATE TABLE IF NOT EXISTS ${this.table} (
      key String, revision Int64, finished Bool, request String, plan String, holder String, at DateTime64(3, 'UTC') DEFAULT now64()
    ) ENGINE = MergeTree ORDER BY (key, revision)
    SETTINGS non_replicated_deduplication_window = 1000, fsync_after_insert = 1 COMMENT 'rowcall replays, format 1'`);
    const before = await this.latest();
    if (before && (!before.finished || this.request.id) && !this.request.restart) return before;
    // Revisions rise, even for two replays in one second. Those of refreshes may be ahead of the clock too.
    const near = `SELECT max(revision) FROM ${this.results.raw} WHERE revision < toInt64(now()) + ${MAX_LEAD_SECONDS}`;
    const refreshed = this.results.identity === "id" ? `(${near})` : "0";
    const [revision] = await this.connection.onlyRow(
      `SELECT greatest(toInt64(now()), max(revision) + 1, ifNull(${refreshed}, 0) + 1) FROM ${this.table}`,
    );
    await this.add({ revision, request: this.flags, plan: JSON.stringify(plan) }, `after ${before?.revision}`);
    // A replica may not show the new row yet.
    for (let waitedMs = 0; waitedMs < MAX_LAG_MS; waitedMs += POLL_MS) {
      const latest = await this.latest();
      if (latest && latest.revision > (before?.revision ?? 0)) return latest;
      await sleep(POLL_MS);
    }
    throw new FatalError(`${this.table} does not show the replay that was just added. Run the command again.`);
  }

  finish({ revision }: Replay): Promise<void> {
    return this.add({ revision, finished: true }, `finished ${revision}`);
  }

  /**
   * Locks a replay that has no consumer group, once no other process runs it. Returns the function that unlocks it, or
   * undefined if the other process has finished the replay.
   */
  async hold({ revision }: Replay, { log }: Runtime): Promise<(() => Promise<void>) | undefined> {
    const me = randomUUID();
    const query = `SELECT max(finished), argMax(holder, at), toString(max(at)), max(at) > now64() - INTERVAL ${HOLD_SECONDS} SECOND
      FROM ${this.table} WHERE key = '${this.key}' AND revision = ${revision}`;
    for (let waits = 0; ; ) {
      const [finished, holder, at, isFresh] = await this.connection.onlyRow(query);
      if (finished) return undefined;
      if (holder === me) break;
      if (!holder || !isFresh) {
        await this.add({ revision, holder: me }, `held after ${at}`);
        continue;
      }
      if (waits++ === 0)
        log("warn", `another process runs this replay. Waiting until it ends, or is silent for ${HOLD_SECONDS} s`);
      await sleep(POLL_MS);
    }
    const mark = (holder: string): Promise<void> => this.add({ revision, holder }, randomUUID()).catch(() => {});
    const timer = setInterval(() => mark(me), HEARTBEAT_MS);
    return () => {
      clearInterval(timer);
      return mark("");
    };
  }

  private async latest(): Promise<(Registered & { flags: string }) | undefined> {
    const { revision } = this.request;
    const [row] = await this.connection.rows<[string, boolean, string, string]>(`
      SELECT revision, max(finished), max(request), max(plan) FROM ${this.table}
      WHERE key = '${this.key}' AND ${revision ? `revision = ${revision}` : 1} GROUP BY revision ORDER BY revision DESC LIMIT 1`);
    return row && { ...JSON.parse(row[3]), revision: Number(row[0]), finished: row[1], flags: row[2] };
  }

  private add(row: object, token: string): Promise<void> {
    return this.connection.insertRow(this.table, { key: this.key, ...row }, `${this.key} ${token}`);
  }
}
