import type { RunStats } from "../actors/run-stats.js";
import type { Clock } from "../core/clock.js";
import type { LiveMetrics } from "../core/live-metrics.js";

/** What monitoring sees of a worker. */
export interface WorkerView {
  stats: RunStats;
  metrics: LiveMetrics;
  clock: Clock;
  /** Each file is a partition, and there may be thousands, so metrics show them as one. */
  readsFiles: boolean;
  /** Removes secrets. */
  scrub(text: string): string;
  phase(): "starting" | "running" | "stopping" | "failed";
  /** Each partition's log end offset. Empty if the source cannot tell. */
  ends(): Promise<Map<number, number>>;
}
