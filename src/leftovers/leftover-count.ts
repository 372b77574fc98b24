// Leftovers are the stored results that a run leaves as they are: failed, outdated, or of a row that has moved in its file.
// skipped-tally.ts counts them among the rows that a run skips, stored-counts.ts asks the sink about the other rows, and
// moved-rows.ts warns before a row is paid for again. request-check.ts decides what is outdated, for a replay too.

import type { LedgerContext } from "../actors/ledger.js";
import type { Leftovers, RunStats } from "../actors/run-stats.js";
import { unlessAborted } from "../core/abort.js";
import type { Runtime } from "../core/runtime.js";
import { hasherOf } from "../plan/api.js";
import type { Plan } from "../plan/plan.js";
import type { CheckedSource } from "../plan/source-check.js";
import { staleFailures } from "../plan/stale-failures.js";
import { failedRefreshesIn } from "../refresh/stored-results.js";
import type { OutdatedRows } from "../replay/outdated-rows.js";
import type { Result } from "../rows/result.js";
import { isQueryable, type QueryableSink, readsBack, type Sink } from "../sinks/sink.js";
import type { Source } from "../sources/source.js";
import { MovedRows } from "./moved-rows.js";
import { RequestCheck } from "./request-check.js";
import { SkippedTally } from "./skipped-tally.js";
import { countFailures, countOutdated } from "./stored-counts.js";

/** How long the sink has for its counts. A count that comes too late is unknown. */
const ASK_MS = { afterEnd: 10_000, afterStop: 500, whileRunning: 60_000 };

interface OpenRun extends Runtime {
  source: Source;
  typing: CheckedSource;
  /** The leading sink. */
  sink: Sink;
  stats: RunStats;
  /** In a replay. `outdated` is set if the replay reads every row that may be outdated. */
  replay: { outdated: OutdatedRows | undefined } | undefined;
}

export function requestCheckOf(plan: Plan, { applySchema }: CheckedSource): RequestCheck | undefined {
  const hasher = hasherOf(plan);
  return hasher && new RequestCheck(hasher, !!plan.id, applySchema);
}

/**
 * Finds out how many failed and outdated results a run leaves. A source that is read from its start shows them as its rows
 * are skipped. For other rows the sink is asked.
 */
export class LeftoverCount {
  /** For the partitions' ledgers. */
  readonly lookups: Pick<LedgerContext, "requests" | "onLookup"> = {};
  private readonly check: RequestCheck | undefined;
  private readonly tally: SkippedTally | undefined;
  private readonly closed = new AbortController();

  constructor(
    private readonly plan: Plan,
    private readonly run: OpenRun,
  ) {
    const { source, sink, typing, replay, log } = run;
    const check = requestCheckOf(plan, typing);
    this.check = check;
    if (replay || plan.source.commitsOffsets || !readsBack(sink)) return;
    // A row that a refresh skips is current.
    const tally = new SkippedTally(plan.refresh?.changed ? undefined : check, plan.isById);
    const { identify, applySchema } = typing;
    const moved =
      check && !plan.isById ? new MovedRows({ source, sink, identify, applySchema, check, log }) : undefined;
    this.tally = tally;
    this.lookups = {
      // A result of this run is current, whichever row with its id comes next.
      requests: check && { ...check.wanted, unlessSince: plan.id ? Date.now() : undefined },
      async onLookup(lookup, signal) {
        tally.lookedUp(lookup.partition, lookup.tasks, lookup.versions);
        await moved?.lookedUp(lookup, signal);
      },
    };
  }

  finished(results: Result[]): void {
    this.tally?.finished(results);
  }

  /** Never rejects. `stop` cuts the wait short. */
  async count(when: keyof typeof ASK_MS, isFinished: boolean, stop?: AbortSignal): Promise<Leftovers> {
    const { plan, run, tally, check } = this;
    const { sink, source, typing, stats, replay, clock } = run;
    const counts: Leftovers = { outdated: check ? null : 0, failures: null, partial: [] };
    // A table's finished ranges are not read again, and its earlier loads not at all.
    const hasSeenAll = plan.source.stableOffsets;
    const { failed, failed_refreshes = 0 } = stats.summary(0);
    const unrefreshed = tally && check ? failed_refreshes : 0;
    if (tally && hasSeenAll) counts.failures = tally.failures + failed - failed_refreshes;
    if (tally && isQueryable(sink)) counts.outdated = tally.outdated + unrefreshed;
    if (tally && isQueryable(sink) && (hasSeenAll || plan.id)) counts.outdatedFailures = tally.outdatedFailures;
    if (tally && !isFinished) counts.partial = hasSeenAll ? ["outdated", "failures"] : ["outdated"];
    if (isFinished && replay?.outdated && !plan.source.commitsOffsets) counts.outdated = replay.outdated.remaining;
    if (!isQueryable(sink)) return counts;

    const late = new AbortController();
    const cancel = clock.after(ASK_MS[when], () => late.abort());
    const signal = AbortSignal.any([late.signal, this.closed.signal, ...(stop ? [stop] : [])]);
    try {
      const failedRefreshes = plan.refresh && (await unlessAborted(failedRefreshesIn(sink), signal));
      if (failedRefreshes) counts.failedRefreshes = { ...failedRefreshes, outdated: unrefreshed };
      counts.failures ??= await unlessAborted(countFailures(sink), signal);
      if (counts.failures > 0 && isFinished && plan.source.isReadable?.())
        Object.assign(counts, await unlessAborted(this.ofFile(sink, counts.failures, signal), signal));
      if (!check || !plan.source.commitsOffsets) return counts;
      const starts = async (): Promise<number[] | undefined> => (await source.locate?.({}))?.starts;
      const counting = countOutdated(sink, { check, identify: typing.identify, starts }, signal);
      const { outdated, isPartial } = await unlessAborted(counting, signal);
      if (isPartial) counts.partial.push("outdated");
      if (outdated > 0 || !isPartial) counts.outdated = outdated;
    } catch (error) {
      // The counts are advice, so a sink that is slow or away must not fail the run.
      if (!this.closed.signal.aborted && when !== "afterStop")
        run.log("info", "cannot count the failed and outdated results", {
          reason: signal.aborted ? "no answer in time" : String(error),
        });
    } finally {
      cancel();
    }
    return counts;
  }

  /** Which stored failures the file no longer has. A run has counted those that it has, and a replay must read it. */
  private async ofFile(sink: QueryableSink, failures: number, signal: AbortSignal): Promise<Partial<Leftovers>> {
    if (this.tally) return { hasGoneFailures: (await countFailures(sink)) > failures };
    const { gone, changed } = await staleFailures(this.plan, sink, "NOT ok", this.run, signal);
    return { goneFailures: gone, hasGoneFailures: gone > 0, outdatedFailures: changed };
  }

  close(): void {
    this.closed.abort();
    this.tally?.close();
  }
}
