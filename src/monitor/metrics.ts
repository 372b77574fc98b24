import { Counter, collectDefaultMetrics, Gauge, Histogram, Registry } from "prom-client";
import { awaited, type Output, reportStepsOf, sinksOf } from "./outputs.js";
import type { Route } from "./server.js";
import type { WorkerView } from "./worker-view.js";

const CALL_BUCKETS = [0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 30, 60];
const SINK_BUCKETS = [0.01, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 30, 60];

/** One value, or one per value of the metric's only label. */
type MetricValue = number | [label: string | number, value: number][];

/** This worker's Prometheus metrics. All but the histograms are computed at scrape time. */
export function metricsRoute(pipeline: string, worker: WorkerView): [string, Route] {
  const { stats, metrics, clock, scrub } = worker;
  const registry = new Registry();
  registry.setDefaultLabels({ pipeline });
  collectDefaultMetrics({ register: registry, eventLoopMonitoringPrecision: 200 });

  function add(name: string, help: string, read: () => MetricValue | Promise<MetricValue>, label?: string): void {
    const options = { name: `rowcall_${name}`, help, labelNames: label ? [label] : [], registers: [registry] };
    async function collect(this: Counter | Gauge): Promise<void> {
      const reading = await read();
      this.reset();
      if (typeof reading === "number") this.inc(reading);
      else for (const [value, amount] of reading) this.inc({ [label ?? ""]: value }, amount);
    }
    new (name.endsWith("_total") ? Counter : Gauge)({ ...options, collect });
  }

  const outcomes = (): MetricValue => {
    const { ok, failed, skipped, filtered, tombstones, expired } = stats.summary(0);
    return Object.entries({ ok, failed, skipped, filtered, tombstone: tombstones, expired });
  };
  const refreshes = (): MetricValue => {
    if (!stats.refreshes) return [];
    const { refreshed, updated, failed_refreshes: failed } = stats.refreshes;
    return Object.entries({ refreshed, updated, failed });
  };
  const lag = async (): Promise<MetricValue> => {
    if (worker.readsFiles) return stats.partitions.size > 0 ? [[0, stats.remaining]] : [];
    const ends = await worker.ends();
    return [...stats.partitions].map(([id, { remaining, committable }]) => {
      const end = ends.get(id);
      return [id, end === undefined || committable < 0 ? remaining : Math.max(0, end - committable)];
    });
  };
  const oldest = (): number =>
    Math.max(
      0,
      ...[...stats.partitions.values()].map(({ oldestReadAt }) => (clock.now() - (oldestReadAt ?? clock.now())) / 1000),
    );
  const waiting = (): MetricValue => awaited(worker).map((service) => [service, 1]);

  add("rows_total", "Rows dealt with", outcomes, "outcome");
  add("failures_total", "Failed rows", () => Object.entries(stats.summary(0).failures), "kind");
  add("refreshes_total", "Rows whose result a refresh has replaced, or could not", refreshes, "outcome");
  add("lag_rows", "Rows from the first that some sink lacks to the end, in this worker's partitions", lag, "partition");
  add("oldest_unfinished_row_seconds", "How long ago the oldest row that some sink lacks was read", oldest);
  add("calls_total", "HTTP calls tried", () => stats.summary(0).calls);
  add("calls_in_flight", "HTTP calls under way", () => metrics.callsInFlight);
  add("calls_rate_limited", "Calls that wait for room in a rate_limit", () => metrics.callsRateLimited);
  add("retries_total", "Calls that were made again", () => metrics.retries);
  add("answers_reused_total", "Answers that came from the answer log, with no call", () => metrics.answersReused);
  add("answer_log_bytes", "The size of the answer log, as this worker knows it", () => metrics.answerLogBytes);
  add("throttled_total", "Answers with the status 429, and other throttles", () => metrics.throttled);
  add("circuits_open", "Origins whose calls are paused", () => metrics.openCircuits.size);
  add("waiting", "1 for each service whose outage the worker is waiting out", waiting, "service");

  /** Adds the metrics that sinks and reports have in common, and returns a function that adds one more. */
  function addOutputs<T extends Output>(prefix: string, label: string, outputs: (worker: WorkerView) => T[]) {
    const addEach = (name: string, help: string, read: (output: T) => number | undefined): void => {
      const values = (): MetricValue =>
        outputs(worker).flatMap((output) => {
          const value = read(output);
          return value === undefined ? [] : [[scrub(output.name), value]];
        });
      add(`${prefix}_${name}`, help, values, label);
    };
    addEach("up", "0 while it fails, and otherwise 1", ({ up }) => Number(up));
    addEach("errors_total", "Attempts that failed", ({ tally }) => tally.errors);
    addEach(
      "last_success_timestamp_seconds",
      "When it last took data",
      ({ tally: { lastSuccessAt: at } }) => at && at / 1000,
    );
    return addEach;
  }
  const addForSinks = addOutputs("sink", "sink", sinksOf);
  addForSinks("rows_total", "Rows stored", ({ tally }) => tally.done);
  addForSinks("waiting_rows", "Rows that wait to be stored", ({ waitingRows }) => waitingRows);
  const addForReports = addOutputs("report", "step", reportStepsOf);
  addForReports("minutes_total", "Reports written or posted, revisions included", ({ tally }) => tally.done);
  addForReports("late_seconds", "How long the step has been behind", ({ lateSeconds }) => lateSeconds);
  add("report_refusals_total", "Reports that the URL refused for good", () => metrics.reports.post.refused);

  const histogram = (name: string, help: string, buckets: number[], labelNames: string[] = []): Histogram =>
    new Histogram({ name: `rowcall_${name}`, help, buckets, labelNames, registers: [registry] });
  const calls = histogram("call_duration_seconds", "Of one HTTP call", CALL_BUCKETS);
  const batches = histogram("sink_duration_seconds", "Of storing one batch", SINK_BUCKETS, ["sink"]);
  metrics.onCallEnded = (latencyMs) => calls.observe(latencyMs / 1000);
  metrics.onBatchStored = (sink, tookMs) => batches.observe({ sink: scrub(sink) }, tookMs / 1000);

  return ["/metrics", async () => ({ type: registry.contentType, body: await registry.metrics() })];
}
