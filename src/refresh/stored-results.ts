import { unlessAborted } from "../core/abort.js";
import { Outages } from "../core/outage.js";
import type { Runtime } from "../core/runtime.js";
import type { Result } from "../rows/result.js";
import { REQUEST_LINE } from "../sinks/clickhouse/table.js";
import type { Leader, QueryableSink } from "../sinks/sink.js";
import type { StoredVersion } from "../sinks/stored-versions.js";
import { coalesce } from "../streams/coalesce.js";
import { checkedState, type RefreshState, stateOf, stateSql } from "./state.js";

/** Keeps a query well under the server's default limit of 256 KiB. */
const IDS_PER_QUERY = 6000;
const FAILURES_PER_READ = 100;

/** All that a lookup tells of an id's current result. */
export interface StoredResult extends StoredVersion {
  fetchedAt: number;
  /** The row that the result was made from. */
  partition: number;
  offset: number;
  /** Undefined for a result that was stored without `refresh`. */
  state: RefreshState | undefined;
  hasFailedRefresh: boolean;
}

type Line = [id: string, tried: string, current: Current];
type Current = [
  ok: string,
  revision: string,
  fetchedAt: string,
  partition: string,
  offset: string,
  hasFailedRefresh: string,
  state: string,
  requestHash: string,
  requestLine: string,
];

/** For a result that the leading sink has lost, and that was read from another sink. */
export function storedResultOf(result: Result): StoredResult {
  const { ok, revision, fetched_at, source_partition: partition, source_offset: offset } = result;
  const state = stateOf(result);
  return { ok, revision, tried: revision, fetchedAt: fetched_at, partition, offset, state, hasFailedRefresh: false };
}

/** Asks the leading sink about ids. Questions that come together, as from the files of a folder, share a query. */
export class StoredResults {
  private readonly outages: Outages;

  /** Reading the URLs slows a lookup, so that is done only `withLines`. */
  constructor(
    private readonly sink: QueryableSink & Leader,
    private readonly withLines: boolean,
    runtime: Runtime,
  ) {
    this.outages = new Outages(sink.description, runtime);
  }

  /** Gives those of the ids that have a result, and perhaps others. */
  lookUp(ids: string[], signal: AbortSignal): Promise<Map<string, StoredResult>> {
    return this.outages.waitOut(signal, () => unlessAborted(this.lookUpTogether(ids), signal));
  }

  /** The current results of the first ids, until they have about `maxBytes`. `unread` are the other ids. */
  read(ids: string[], maxBytes: number, signal: AbortSignal): Promise<{ results: Result[]; unread: string[] }> {
    return this.outages.waitOut(signal, () => unlessAborted(this.readSome(ids, maxBytes), signal));
  }

  readOne(id: string, signal: AbortSignal): Promise<Result | undefined> {
    return this.outages.waitOut(signal, () => unlessAborted(this.readTogether(id), signal));
  }

  private readonly lookUpTogether = coalesce(
    async (questions: string[][]): Promise<Map<string, StoredResult>[]> => {
      const found = new Map<string, StoredResult>();
      for (const ids = questions.flat(); ids.length > 0; )
        for (const line of await this.linesOf(ids.splice(0, IDS_PER_QUERY))) found.set(line[0], parsed(line));
      return questions.map(() => found);
    },
    (ids) => ids.length / IDS_PER_QUERY,
  );

  private readonly readTogether = coalesce(
    async (ids: string[]): Promise<(Result | undefined)[]> => {
      const { results } = await this.readSome(ids, Number.POSITIVE_INFINITY);
      return ids.map((id) => results.find(({ request_id }) => request_id === id));
    },
    () => 1 / FAILURES_PER_READ,
  );

  private async readSome(ids: string[], maxBytes: number): Promise<{ results: Result[]; unread: string[] }> {
    const results: Result[] = [];
    const rows = ids.map((id, offset) => ({ id, offset }));
    let bytes = 0;
    // A table that is sorted by id needs no partition and no offsets.
    for await (const page of this.sink.read(0, rows)) {
      for (const result of page) bytes += result.input.length + result.response_body.length;
      for (const result of page) results.push(result);
      if (bytes < maxBytes) continue;
      const found = new Set(results.map(({ request_id }) => request_id));
      return { results, unread: ids.filter((id) => !found.has(id)) };
    }
    return { results, unread: [] };
  }

  private async linesOf(ids: string[]): Promise<Line[]> {
    const { sink } = this;
    const { state, hasFailedRefresh } = stateSql(sink);
    const revision = sink.selected("revision");
    const numbers = [
      "toUInt8(ok)",
      revision,
      "toUnixTimestamp64Milli(fetched_at)",
      "source_partition",
      "source_offset",
    ];
    const texts = [state, sink.selected("_rowcall_request"), this.withLines ? REQUEST_LINE : "''"];
    const current = [...[...numbers, hasFailedRefresh].map((number) => `toString(${number})`), ...texts];
    // An answer of one row cannot be cut short unnoticed.
    const [lines] = await sink.connection.onlyRow<[string[][]]>(`SELECT groupArray(line) FROM (
      SELECT arrayConcat([request_id, toString(max(${revision}))], argMax([${current}], _version)) AS line
      FROM ${sink.table.raw} PREWHERE request_id IN ('${ids.join("','")}') GROUP BY request_id)`);
    return lines.map((line) => [line[0], line[1], line.slice(2)] as Line);
  }
}

function parsed([, tried, current]: Line): StoredResult {
  const [ok, revision, fetchedAt, partition, offset, hasFailedRefresh, state, requestHash, requestLine] = current;
  return {
    ok: ok === "1",
    revision: Number(revision),
    tried: Number(tried),
    fetchedAt: Number(fetchedAt),
    partition: Number(partition),
    offset: Number(offset),
    hasFailedRefresh: hasFailedRefresh === "1",
    state: state ? checkedState(JSON.parse(state)) : undefined,
    requestHash: requestHash || undefined,
    requestLine: (!requestHash && requestLine) || undefined,
  };
}

/** The successes whose latest refresh failed: how many, the error of one, and the time of the earliest failure. */
export interface FailedRefreshes {
  count: number;
  error: string;
  firstAt: number;
}

/** Undefined where there is none. */
export async function failedRefreshesIn(sink: QueryableSink): Promise<FailedRefreshes | undefined> {
  const { hasFailedRefresh, at, ofFailure } = stateSql(sink);
  const { connection, table } = sink;
  // Without FINAL this reads one column, and most tables have none.
  const [any] = await connection.onlyRow(`SELECT count() FROM ${table.raw} WHERE ${hasFailedRefresh}`);
  if (Number(any) === 0) return undefined;
  const [count, error, firstAt] = await connection.onlyRow<[string, string, string]>(
    `SELECT count(), any(${ofFailure("error")}), min(${at})
      FROM ${table.raw} FINAL WHERE ${hasFailedRefresh}`,
  );
  return Number(count) > 0 ? { count: Number(count), error, firstAt: Number(firstAt) } : undefined;
}
