import { FailureStreak } from "../actors/failure-streak.js";
import { type Leftovers, RunStats, type Summary } from "../actors/run-stats.js";
import { Supervisor } from "../actors/supervisor.js";
import { unlessAborted } from "../core/abort.js";
import { unreachable } from "../core/errors.js";
import { LiveMetrics } from "../core/live-metrics.js";
import type { Runtime } from "../core/runtime.js";
import { LeftoverCount } from "../leftovers/leftover-count.js";
import type { MonitorOptions } from "../monitor/options.js";
import type { PlannedReplay } from "../replay/planned-replay.js";
import { UnkeptFailures } from "../replay/unkept-failures.js";
import { openReporting } from "../report/reporting.js";
import { isQueryable, type QueryableSink, type Sink } from "../sinks/sink.js";
import type { Source } from "../sources/source.js";
import type { RegisteredSchema } from "../sources/spec.js";
import { createAnswerLog, loggedRun } from "./answer-log.js";
import { createApi, type Extensions } from "./api.js";
import { createSinks, createSource } from "./components.js";
import { beginLoad, finishLoad } from "./loads.js";
import { checkOffsets } from "./lost-offsets.js";
import { announceGroup } from "./new-group.js";
import type { Plan } from "./plan.js";
import { openRefresher, readsOnlyChanges } from "./refresh.js";
import { checkNoResetIsUnfinished } from "./reset.js";
import { warnOfRetention } from "./retention.js";
import { runControl } from "./run-control.js";
import { type LimitOptions, RunLimits } from "./run-limits.js";
import { awaitsSchema, checkSource } from "./source-check.js";

export interface PipelineOptions extends Runtime, Extensions, LimitOptions {
  toEnd: boolean;
  /** Replaces the plan's monitor settings. */
  monitor?: MonitorOptions;
  /** A source with no end, which replaces the plan's source. */
  stream?: Source;
  replay?: PlannedReplay;
  /** The name of a table's load. */
  load?: string;
  /** In a run with no end: called soon after the start, since the closing summary may be days away. */
  onLeftovers?(leftovers: Leftovers): void;
  /** Called as soon as the API ends the run, as with a spent quota. Starting the run again would not help. */
  onHalt?(): void;
}

export class Pipeline {
  readonly hasEnd: boolean;
  readonly stats = new RunStats();
  readonly limits: RunLimits;
  private readonly stopped = new AbortController();
  private supervisor: Supervisor | undefined;
  private haltedBy: Error | undefined;
  private startedAt: number | undefined;
  private ownedFirstPartition = false;
  private queryable: QueryableSink | undefined;
  private newestSchema: RegisteredSchema | undefined;

  constructor(
    private readonly plan: Plan,
    private options: PipelineOptions,
  ) {
    const { stream, toEnd, replay, limit, maxCalls, clock } = options;
    this.limits = new RunLimits(plan, options, clock, () => this.supervisor?.windUp());
    // A limited run of a topic must also end where the topic has fewer rows.
    this.hasEnd = !stream && !!(toEnd || replay || limit || maxCalls || plan.source.hasEnd);
  }

  /** Resolves with whether the source's end was reached. Rejects with a FatalError that holds no secret. */
  async run(): Promise<boolean> {
    const { plan, options } = this;
    checkNoResetIsUnfinished(plan);
    const { signal } = this.stopped;
    const served = await this.monitor(options.monitor ?? plan.monitor);
    const endWatch = plan.expressions.watch(options.log);
    try {
      return await (this.retriesRefreshes ? this.runAndRetryRefreshes() : this.runWithEachSchema(plan, options.replay));
    } catch (error) {
      if (error === signal.reason) return false;
      throw plan.secrets.scrubError(error);
    } finally {
      endWatch();
      served?.close();
    }
  }

  /** Drains, stores and commits. With `now`, calls under way are given up. */
  stop(now = false): void {
    this.stopped.abort();
    this.supervisor?.stop(now ? 0 : undefined);
  }

  /** The counts so far. Time counts from when the source and the sinks were open. */
  summary(): Summary {
    return this.stats.summary(this.startedAt === undefined ? 0 : this.options.clock.now() - this.startedAt);
  }

  private readonly halt = (error: Error): void => {
    this.haltedBy = error;
    this.supervisor?.stop();
    this.options.onHalt?.();
  };

  private async monitor(where: MonitorOptions | undefined): Promise<{ close(): void } | undefined> {
    if (!where) return undefined;
    const { plan, stats, options } = this;
    const metrics = new LiveMetrics();
    this.options = { ...options, metrics };
    const served = await (await import("../monitor/start.js")).startMonitor(plan, where, {
      stats,
      metrics,
      clock: options.clock,
      readsTopic: !options.stream && !options.replay,
      hasEnd: this.hasEnd,
      phase: () => this.supervisor?.phase ?? "starting",
      queryable: () => this.queryable,
    });
    options.log("info", "serving the dashboard", { url: served.url });
    return served;
  }

  /** When a registry brings a newer schema, the work drains, and all is opened again with the new columns. */
  private async runWithEachSchema(plan: Plan, replay: PlannedReplay | undefined): Promise<boolean> {
    for (;;) {
      const schema = this.newestSchema;
      const finished = await this.runWithOneSchema(plan, replay);
      if (this.stopped.signal.aborted || this.limits.reached || this.newestSchema === schema) return finished;
      this.options.log("info", "the topic has a new schema", { id: this.newestSchema?.id });
    }
  }

  /** Any other source brings the row of a failed refresh again by itself. A run with a limit has no room for such rows. */
  private get retriesRefreshes(): boolean {
    const { plan, options, hasEnd } = this;
    return !!plan.refresh && hasEnd && readsOnlyChanges(plan) && !options.replay && !options.limit && !options.maxCalls;
  }

  /** Runs, and then replays the refreshes that failed in earlier runs. By then the run may have brought newer rows for them. */
  private async runAndRetryRefreshes(): Promise<boolean> {
    const { plan, options, stats } = this;
    const { PlannedReplay } = await import("../replay/planned-replay.js");
    const request = { failed: true, refreshesBefore: Date.now() };
    const retry = async (): Promise<boolean> => {
      const replay = await PlannedReplay.open(plan, request, {}, false, options);
      const finished = replay.unlessFinished(() => this.runWithEachSchema(replay.plan, replay));
      return (await finished.finally(() => replay.close())) ?? true;
    };
    // A retry that was killed may have results which the following sinks lack. A load must end before any replay.
    const wasKilled = await PlannedReplay.isUnfinished(plan, request);
    if (wasKilled && !plan.source.hasEnd && !(await retry())) return false;
    if (!(await this.runWithEachSchema(plan, undefined))) return false;
    const { outdated, failedRefreshes } = stats.leftovers;
    const isDue =
      (wasKilled && plan.source.hasEnd) ||
      (failedRefreshes?.firstAt ?? Number.POSITIVE_INFINITY) <= request.refreshesBefore;
    if (!this.ownedFirstPartition || !isDue) return true;
    const finished = await retry();
    // A replay of failures does not count these.
    stats.leftovers.outdated = outdated;
    if (stats.leftovers.failedRefreshes) stats.leftovers.failedRefreshes.outdated = failedRefreshes?.outdated ?? 0;
    return finished;
  }

  private async runWithOneSchema(plan: Plan, replay: PlannedReplay | undefined): Promise<boolean> {
    const { options, hasEnd, stats } = this;
    const { signal } = this.stopped;
    const onNewSchema = (newest: RegisteredSchema): void => {
      this.newestSchema = newest;
      this.supervisor?.stop();
    };
    const { stream } = options;
    const reading = { toEnd: hasEnd, load: options.load, newest: this.newestSchema, onNewSchema };
    const source = stream ?? (await (replay ? replay.createSource(reading) : createSource(plan, reading, options)));
    const parts: { close(): unknown }[] = [source];
    try {
      const { rowLimit, callBudget } = this.limits;
      const counted = { hasEnd, callBudget, share: () => source.share(), onCall: () => stats.called() };
      const run = runControl(plan, stats, { hasOnlyFailures: !!replay?.hasOnlyFailures, halt: this.halt });
      // A stream's rows cannot be read again, so no run could use their answers.
      const answerLog = stream ? undefined : createAnswerLog(plan, options);
      if (answerLog) parts.push(answerLog);
      const api = await createApi(plan, { ...options, ...counted, run, answerLog }, options);
      parts.push(api);
      const metadata = await unlessAborted(source.open(), signal);
      const typing = checkSource(plan, metadata, options);
      // A run that starts again for a new schema is no new group, even if its topic was just made again.
      const beginsGroup = !stream && !replay && !this.newestSchema;
      const groupStart = beginsGroup ? await source.beginGroup?.(false, signal) : undefined;
      if (groupStart) announceGroup(plan, groupStart, options.log, !!(options.limit || options.maxCalls));
      const sinks = await createSinks(plan, typing.resultSchema, options.log);
      parts.push(...sinks);
      await unlessAborted(openAll(sinks), signal);
      answerLog?.begin(loggedRun(plan, sinks[0]));
      if (beginsGroup) await unlessAborted(checkOffsets(plan, { source, typing, sinks, groupStart }, options), signal);
      if (!stream && !this.newestSchema) await unlessAborted(warnOfRetention(plan, options.log), signal);
      this.queryable = isQueryable(sinks[0]) ? sinks[0] : undefined;
      const report = awaitsSchema(plan, typing) ? undefined : plan.report;
      const group = stream ? undefined : plan.source.group;
      const opening = report && this.queryable && openReporting(report, group, this.queryable, options);
      const reporting = opening && (await unlessAborted(opening, signal));
      if (reporting) parts.push(reporting);

      const replaying = replay && (await unlessAborted(replay.parts(typing, sinks[0], signal), signal));
      if (replaying?.outdated) parts.push(replaying.outdated);
      const { clock, log, metrics } = options;
      const leftovers = new LeftoverCount(plan, {
        ...{ clock, log, source, typing, stats },
        sink: sinks[0],
        replay: replay && { outdated: replay.isWhole ? replaying?.outdated : undefined },
      });
      parts.push(leftovers);

      const load = await unlessAborted(beginLoad(replay ? undefined : source, sinks, signal, { plan, log }), signal);

      const rowsFrom = stream ? "stream" : replay?.rowsFrom;
      const refreshing = { clock, log, stats, typing, load, key: metadata.key, leader: sinks[0], rowsFrom } as const;
      const rule = replaying?.ledger.replay && { ...replaying.ledger.replay, isRetry: !options.replay };
      const refresher = await openRefresher(plan, { ...refreshing, replay: rule }, signal);
      if (refresher) parts.push(refresher);

      signal.throwIfAborted();
      const sink = sinks.map(({ description }) => description).join(" and ");
      options.log("info", "started", { pipeline: plan.name, source: metadata.description, sink });
      this.startedAt ??= options.clock.now();
      stats.unleasedRows = () => source.unleasedRows?.() ?? 0;
      const unkept = (replay || refresher) && new UnkeptFailures(log);
      const call = replaying?.mender?.before(api.call) ?? api.call;
      const streak = new FailureStreak(log);
      const stopOnce = (): void => {
        if (this.supervisor?.phase === "running") this.supervisor.stop();
      };
      const { concurrency, rowsPerCall, order, credit, checkpoint, drainMs } = plan;
      this.supervisor = new Supervisor({
        ...{ clock, log, metrics, stats, source, sinks },
        ...{ concurrency, rowsPerCall, order, credit, checkpoint, drainMs, rowLimit, answerLog },
        identify: typing.identify,
        applySchema: typing.applySchema,
        retype: typing.retype,
        refresher,
        call: refresher?.around(call) ?? call,
        copy: refresher?.copy ?? api.copy,
        auto: api.auto,
        budget: api.budget,
        ...(replaying?.ledger ?? leftovers.lookups),
        onSuccessCalledAgain: unkept?.calledAgain,
        onResults(results) {
          unkept?.finished(results);
          streak.see(results);
          leftovers.finished(results);
          replaying?.outdated?.finished(results);
          if (replaying?.outdated?.waste) stopOnce();
        },
        idsMayRepeat: plan.isById,
        rereads: !plan.source.commitsOffsets,
        offsetsChange: !plan.source.stableOffsets,
        waitsForRights: !hasEnd,
        groupTask: hasEnd ? undefined : reporting?.eachMinute,
      });
      if (!hasEnd && options.onLeftovers && !this.newestSchema)
        void leftovers.count("whileRunning", false).then((early) => signal.aborted || options.onLeftovers?.(early));
      const finished = await this.supervisor.run();
      // Other workers of a group may already have read past this run's end.
      if (finished && (replay || !plan.source.commitsOffsets)) answerLog?.clear();
      if (options.replay) unkept?.conclude();
      if (this.haltedBy) throw this.haltedBy;
      if (!finished && replaying?.outdated?.waste) throw replaying.outdated.waste;
      if (signal.aborted) stats.leftovers = await leftovers.count("afterStop", finished);
      else if (finished || this.limits.reached) stats.leftovers = await leftovers.count("afterEnd", finished, signal);
      this.ownedFirstPartition = source.ownedFirstPartition;
      if (!finished || !source.ownedFirstPartition) return finished;
      await finishLoad(source, sinks, options, signal);
      // Beside a live group, a replay leaves alone the minutes that have not ended.
      await reporting?.once(signal, replay && Date.now() - (report?.delay ?? 0));
      await replay?.finish();
      return finished;
    } finally {
      this.queryable = undefined;
      options.metrics?.outages.clear();
      await Promise.allSettled(parts.map((part) => part.close()));
    }
  }
}

/** Each sink is checked before any is changed. */
async function openAll(sinks: Sink[]): Promise<void> {
  for (const step of sinks.length > 1 ? (["connect", "open"] as const) : (["open"] as const)) {
    for (const sink of sinks) {
      await sink[step]().catch((error) => {
        throw unreachable(sink.description, error);
      });
    }
  }
}
