import type { RefreshCounts } from "../refresh/refresher.js";
import type { FailedRefreshes } from "../refresh/stored-results.js";
import type { Result } from "../rows/result.js";
import type { Partition } from "../sources/source.js";
import { Recount } from "./recount.js";

export interface Summary extends Partial<RefreshCounts> {
  /** Rows read and dealt with: the sum of the next five. */
  rows: number;
  ok: number;
  failed: number;
  /** Rows that already had a result, and were not called. */
  skipped: number;
  /** Rows that `where` left out. */
  filtered: number;
  tombstones: number;
  /** HTTP calls tried, with retries, pages and redirects. */
  calls: number;
  /** Offsets that retention removed before they were processed. */
  expired: number;
  /** Failed rows by `error_kind`. */
  failures: Record<string, number>;
  /** Stored results that came from another request than the config now makes. Null where that cannot be known. */
  outdated: number | null;
  /** Stored results that are failures, of this run or an earlier one. Null where that cannot be known. */
  stored_failures: number | null;
  seconds: number;
  rows_per_second: number;
}

/** The stored results that a run leaves failed or outdated. Null is unknown. */
export interface Leftovers {
  outdated: number | null;
  failures: number | null;
  /** Those of `failures` whose row now makes another request. */
  outdatedFailures?: number;
  /** Those of `failures` whose row is no longer in the file. */
  goneFailures?: number;
  /** `replay --failed` would also call rows that are no longer in the file, whether `failures` counts them or not. */
  hasGoneFailures?: boolean;
  /** `outdated` says how many of them count as outdated too. */
  failedRefreshes?: FailedRefreshes & { outdated: number };
  /** The counts that may be too low, since not every row was looked at. */
  partial: ("outdated" | "failures")[];
}

/** The log message that carries the figures of one insert. */
export const BATCH_STORED = "batch stored";
/** The log message for results that were copied from one sink to another. */
export const BATCH_COPIED = "batch copied";

export type BatchStats = {
  rows: number;
  ok: number;
  failed: number;
  latency_p50_ms: number;
  latency_p99_ms: number;
  store_ms: number;
};

/** What the statistics need of some results, kept after the results are packed. */
export interface ResultSample {
  /** One for each row. */
  latencies: number[];
  /** One for each failed row. */
  errorKinds: string[];
}

export function sampleOf(results: Result[]): ResultSample {
  return {
    latencies: results.map(({ latency_ms }) => latency_ms),
    errorKinds: results.map(({ error_kind }) => error_kind).filter((kind) => kind !== null),
  };
}

export interface PartitionStats {
  /** About how many rows are left, read or not. */
  readonly remaining: number;
  /** Rows that have been read, and have no result yet. */
  readonly uncalled: number;
  /** These two are -1 before the first read. */
  readonly nextOffset: number;
  readonly committable: number;
  /** When the oldest row that some sink lacks was read, by the run's clock. */
  readonly oldestReadAt: number | undefined;
}

/**
 * Adds up the summaries of workers that ran side by side, given in the order of their ends. A count that each worker has
 * from the sink covers all workers, so the latest is taken. With `sumsOutdated`, each has counted only its own rows.
 */
export function sumOf(summaries: Summary[], elapsedMs: number, sumsOutdated = false): Summary {
  const stats = new RunStats();
  const { leftovers } = stats;
  for (const summary of summaries) {
    stats.add(summary);
    leftovers.failures = summary.stored_failures ?? leftovers.failures;
    if (summary.outdated !== null) leftovers.outdated = summary.outdated + ((sumsOutdated && leftovers.outdated) || 0);
  }
  return stats.summary(elapsedMs);
}

/** Counts a run. A result counts when it is stored. */
export class RunStats {
  private readonly counts = { ok: 0, failed: 0, skipped: 0, filtered: 0, tombstones: 0, calls: 0, expired: 0 };
  private readonly failures: Record<string, number> = {};
  private readonly recounts = new WeakMap<Partition, Recount>();
  /** The partitions that this worker runs. */
  readonly partitions = new Map<number, PartitionStats>();
  /** Set under `refresh`. */
  refreshes: RefreshCounts | undefined;
  /** Known once the run has ended. */
  leftovers: Leftovers = { outdated: null, failures: null, partial: [] };
  /** About how many rows the source has in partitions that it has not leased out yet. */
  unleasedRows = (): number => 0;

  called(): void {
    this.counts.calls++;
  }

  /** An actor calls this when it starts, so that it counts no row that an earlier actor of the partition has counted. */
  recountOf(partition: Partition): Recount {
    const recount = new Recount(partition.earlierRows, this.recounts.get(partition));
    this.recounts.set(partition, recount);
    return recount;
  }

  add(summary: Summary): void {
    for (const key of Object.keys(this.counts) as (keyof RunStats["counts"])[]) this.counts[key] += summary[key];
    for (const [kind, rows] of Object.entries(summary.failures))
      this.failures[kind] = (this.failures[kind] ?? 0) + rows;
    if (summary.refreshed === undefined) return;
    this.refreshes ??= { refreshed: 0, updated: 0, failed_refreshes: 0 };
    for (const key of Object.keys(this.refreshes) as (keyof RefreshCounts)[]) this.refreshes[key] += summary[key] ?? 0;
  }

  skipped(skipped: number, tombstones = 0, expired = 0, filtered = 0): void {
    this.counts.filtered += filtered;
    this.counts.skipped += skipped;
    this.counts.tombstones += tombstones;
    this.counts.expired += expired;
  }

  stored(samples: ResultSample[], storeMs: number): BatchStats {
    const errorKinds = samples.flatMap((sample) => sample.errorKinds);
    const latencies = new Int32Array(([] as number[]).concat(...samples.map((sample) => sample.latencies))).sort();
    for (const kind of errorKinds) this.failures[kind] = (this.failures[kind] ?? 0) + 1;
    const failed = errorKinds.length;
    const ok = latencies.length - failed;
    this.counts.ok += ok;
    this.counts.failed += failed;
    const quantile = (q: number): number => latencies[Math.ceil(latencies.length * q) - 1] ?? 0;
    const latency = { latency_p50_ms: quantile(0.5), latency_p99_ms: quantile(0.99) };
    return { rows: latencies.length, ok, failed, ...latency, store_ms: storeMs };
  }

  /** About how many rows this worker's partitions have left. */
  get remaining(): number {
    return [...this.partitions.values()].reduce((sum, { remaining }) => sum + remaining, this.unleasedRows());
  }

  /** Rises whenever anything gets done. */
  get progress(): number {
    const offsets = [...this.partitions.values()].reduce((sum, { nextOffset }) => sum + nextOffset, 0);
    return Object.values(this.counts).reduce((sum, count) => sum + count, offsets);
  }

  summary(elapsedMs: number): Summary {
    const { ok, failed, skipped, filtered, tombstones } = this.counts;
    const rows = ok + failed + skipped + filtered + tombstones;
    const pace = {
      seconds: Math.round(elapsedMs) / 1000,
      rows_per_second: Math.round((rows * 1000) / (elapsedMs || 1)),
    };
    const { outdated, failures: stored_failures } = this.leftovers;
    return {
      rows,
      ...this.counts,
      ...this.refreshes,
      failures: { ...this.failures },
      outdated,
      stored_failures,
      ...pace,
    };
  }
}
