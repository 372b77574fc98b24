import { awaited, awaitedByRows, type Output, reportStepsOf, sinksOf } from "./outputs.js";
import { json, type Route } from "./server.js";
import type { WorkerView } from "./worker-view.js";

const ERROR_CHARS = 500;

/**
 * /healthz fails if a restart would help: the worker has failed, or is stalled with no outage to explain it. /readyz
 * passes only while rows can flow. Failing reports hold up no row and must not hold up a rollout, so they fail neither
 * probe. They make the status "degraded".
 */
export function healthRoutes(worker: WorkerView, stallAfterMs: number): [string, Route][] {
  const { stats, metrics, clock, scrub } = worker;
  let last = { progress: -1, at: 0 };

  async function stalledSeconds(): Promise<number | undefined> {
    const ends = await worker.ends();
    const hasWork = [...stats.partitions].some(
      ([id, { uncalled, nextOffset }]) => uncalled > 0 || nextOffset < (ends.get(id) ?? 0),
    );
    const { progress } = stats;
    // A rate limit for a day can hold every call for hours.
    const isExcused = awaitedByRows(worker).length > 0 || metrics.callsRateLimited > 0;
    if (!hasWork || isExcused) last = { progress: -1, at: 0 };
    else if (progress !== last.progress) last = { progress, at: clock.now() };
    else if (clock.now() - last.at > stallAfterMs) return Math.round((clock.now() - last.at) / 1000);
    return undefined;
  }

  function statusOf(isStalled: boolean): string {
    const phase = worker.phase();
    if (phase !== "running") return phase;
    if (isStalled) return "stalled";
    if (awaitedByRows(worker).length > 0) return "waiting";
    return reportStepsOf(worker).every(({ up }) => up) ? "ok" : "degraded";
  }

  const describe = ({ up, tally: { errors, lastError, lastSuccessAt } }: Output): object => ({
    up,
    last_success: lastSuccessAt === undefined ? null : new Date(lastSuccessAt).toISOString(),
    errors,
    last_error: lastError === undefined ? null : scrub(lastError).slice(0, ERROR_CHARS),
  });

  const route =
    (isGood: (status: string) => boolean): Route =>
    async () => {
      const stalled = await stalledSeconds();
      const status = statusOf(stalled !== undefined);
      const sinks = sinksOf(worker).map((sink) => ({
        sink: scrub(sink.name),
        ...describe(sink),
        waiting_rows: sink.waitingRows,
      }));
      const reports = reportStepsOf(worker).map((step) => ({
        step: step.name,
        ...describe(step),
        late_seconds: step.lateSeconds,
      }));
      const body = { status, waiting_for: awaited(worker), stalled_seconds: stalled, sinks, reports };
      return json(body, isGood(status) ? 200 : 503);
    };
  return [
    ["/healthz", route((status) => status !== "stalled" && status !== "failed")],
    ["/readyz", route((status) => status === "ok" || status === "degraded")],
  ];
}
