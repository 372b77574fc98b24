import type { BatchStats, Summary } from "../../actors/run-stats.js";
import { counted, withCommas } from "../../core/counts.js";

const BAR_CELLS = 16;
const RATE_WINDOW_SECONDS = 10;

interface Progress {
  summary: Summary;
  remaining: number;
  batch: BatchStats | undefined;
}

function count(value: number): string {
  return withCommas(Math.round(value));
}

/** Slow calls would round to 0/s. */
function speed(perSecond: number): string {
  if (perSecond === 0 || perSecond >= 10) return `${count(perSecond)}/s`;
  return `${Number(perSecond.toPrecision(2))}/s`;
}

function time(seconds: number): string {
  const whole = Math.round(seconds);
  if (whole < 60) return `${whole}s`;
  return whole < 3600
    ? `${Math.floor(whole / 60)}m${whole % 60}s`
    : `${Math.floor(whole / 3600)}h${Math.floor((whole % 3600) / 60)}m`;
}

export class ProgressBar {
  /** Samples of the stored row count, which changes once per checkpoint. */
  private readonly steps = [{ seconds: 0, stored: 0 }];

  line({ summary, remaining, batch }: Progress, columns: number): string {
    const total = summary.rows + remaining;
    const filled = Math.floor((BAR_CELLS * summary.rows) / (total || 1));
    const rate = this.rate(summary);
    const parts = [
      `${"█".repeat(filled)}${"░".repeat(BAR_CELLS - filled)}`,
      `${count(summary.rows)}/${count(total)} rows`,
      speed(rate),
      `${count(summary.failed)} failed`,
      rate > 0 && remaining > 0 && `${time(remaining / rate)} left`,
      batch && `batch of ${count(batch.rows)}: p50 ${batch.latency_p50_ms} ms, p99 ${batch.latency_p99_ms} ms`,
    ].filter(Boolean);
    while (parts.length > 2 && parts.join("  ").length >= columns) parts.pop();
    return parts.join("  ").slice(0, columns - 1);
  }

  /** Skipped rows take no time, so they would make the estimate too hopeful. */
  private rate({ ok, failed, seconds }: Summary): number {
    const { steps } = this;
    if (steps.at(-1)?.stored !== ok + failed) steps.push({ seconds, stored: ok + failed });
    // Two samples stay, since one call may take longer than the window.
    while (steps.length > 2 && (steps[1]?.seconds ?? 0) < seconds - RATE_WINDOW_SECONDS) steps.shift();
    const [first, last] = [steps[0], steps.at(-1)];
    return first && last && last.seconds > first.seconds
      ? (last.stored - first.stored) / (last.seconds - first.seconds)
      : 0;
  }
}

export function formatSummary(summary: Summary): string {
  const { rows, ok, failed, skipped, filtered, tombstones, expired, calls, seconds, failures } = summary;
  const kinds = Object.entries(failures).map(([kind, failedRows]) => `${count(failedRows)} ${kind}`);
  const { refreshed, updated, failed_refreshes } = summary;
  if (failed_refreshes) kinds.push(`of which ${count(failed_refreshes)} with an earlier result`);
  const parts = [
    `${count(ok)} ok${refreshed ? ` (${count(refreshed)} refreshed)` : ""}`,
    `${count(failed)} failed${failed > 0 ? ` (${kinds.join(", ")})` : ""}`,
    `${count(skipped)} skipped${updated ? ` (${count(updated)} updated with no call)` : ""}`,
    filtered > 0 && `${count(filtered)} filtered`,
    tombstones > 0 && counted(tombstones, "tombstone"),
    expired > 0 && `${counted(expired, "offset")} lost to retention`,
    counted(calls, "call"),
  ];
  return `${counted(rows, "row")} in ${seconds.toFixed(1)} s. ${parts.filter(Boolean).join(", ")}.`;
}
