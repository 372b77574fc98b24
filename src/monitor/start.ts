import { createStore } from "../clients/object-store/open-store.js";
import { createQueryable } from "../plan/components.js";
import type { Plan } from "../plan/plan.js";
import { MinuteNames } from "../report/minutes.js";
import { ResultSchema } from "../rows/result-schema.js";
import type { QueryableSink } from "../sinks/sink.js";
import { recentActivity } from "./activity.js";
import { dashboardRoutes } from "./dashboard.js";
import { failureReasons } from "./failure-reasons.js";
import { healthRoutes } from "./health.js";
import type { MonitorOptions } from "./options.js";
import type { Snapshot } from "./page/snapshot.js";
import { progressMeter } from "./progress.js";
import { RecentReports } from "./recent-reports.js";
import { type Sample, sampled } from "./sampled.js";
import { json, type Route, type Served, serve } from "./server.js";
import type { WorkerView } from "./worker-view.js";

/** Grouping the failures takes at most a twentieth of the time, however large the table is. */
const REASONS_REST = 20;

interface MonitoredWorker extends Omit<WorkerView, "ends" | "readsFiles" | "scrub"> {
  /** The worker's own sink, once that is open. */
  queryable(): QueryableSink | undefined;
  /** False where the worker reads something other than the plan's topic. */
  readsTopic: boolean;
  hasEnd: boolean;
}

/** Serves a plan's dashboard, and for a worker its metrics and its health. */
export async function startMonitor(plan: Plan, options: MonitorOptions, worker?: MonitoredWorker): Promise<Served> {
  const { name, report, secrets } = plan;
  const store = report && (await createStore(report.to));
  const recent = store && new RecentReports(store, new MinuteNames(report.time_zone));
  const watcher = worker?.readsTopic === false ? undefined : await plan.source.group?.watch();
  const own = !worker && plan.sinks[0]?.isQueryable ? await createQueryable(plan, new ResultSchema()) : undefined;
  // The table is looked for each time, since a reset may have dropped it.
  const ownSink = sampled(1000, async () => ((await own?.connect()) ? own : undefined));
  const fromResults =
    <T>(query: (sink: QueryableSink) => Promise<T>) =>
    async (): Promise<T | undefined> => {
      const { value: sink, problem } = own ? await ownSink() : { value: worker?.queryable() };
      if (problem) throw new Error(problem);
      return sink && query(sink);
    };
  const progress = worker?.hasEnd ? progressMeter(worker.stats, worker.clock) : undefined;

  const readers = {
    reports: sampled(500, async () => recent?.read()),
    ClickHouse: sampled(3000, fromResults(recentActivity)),
    reasons: sampled(3000, fromResults(failureReasons), REASONS_REST),
    Kafka: sampled(1000, async () => watcher?.positions()),
  };
  const read = async (): Promise<Snapshot> => {
    const [reports, activity, reasons, Kafka] = await Promise.all([
      readers.reports(),
      readers.ClickHouse(),
      readers.reasons(),
      readers.Kafka(),
    ]);
    const ClickHouse = activity.problem ? activity : reasons;
    const problems = Object.entries<Sample<unknown>>({ reports, ClickHouse, Kafka }).flatMap(([part, { problem }]) =>
      problem ? [[part, secrets.scrub(problem)]] : [],
    );
    return {
      pipeline: name,
      timeZone: report?.time_zone ?? "UTC",
      minutes: reports.value,
      activity: activity.value,
      progress: progress?.(),
      failure_reasons: reasons.value,
      lag: Kafka.value?.reduce((sum, { lag }) => sum + lag, 0),
      problems: Object.fromEntries(problems),
    };
  };

  const routes = new Map<string, Route>(dashboardRoutes(read, readers.reports));
  if (worker) {
    // A run with an end does not go on to where the log ends now.
    const ends = async (): Promise<Map<number, number>> =>
      new Map((worker.hasEnd ? [] : (await readers.Kafka()).value)?.map(({ partition, end }) => [partition, end]));
    const readsFiles = plan.source.stableOffsets && !plan.source.commitsOffsets;
    const view = { ...worker, ends, readsFiles, scrub: (text: string) => secrets.scrub(text) };
    routes.set(...(await import("./metrics.js")).metricsRoute(name, view));
    for (const route of healthRoutes(view, options.stall_after)) routes.set(...route);
  } else {
    for (const path of ["/healthz", "/readyz"]) routes.set(path, () => json({ status: "ok" }));
  }
  const { url, close } = await serve(options, routes);
  return {
    url,
    close() {
      for (const part of [{ close }, store, watcher, own]) void part?.close();
    },
  };
}
