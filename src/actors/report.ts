import { sleep } from "../core/clock.js";
import { FatalError, messageOf, OutageError } from "../core/errors.js";
import type { ReportTally } from "../core/live-metrics.js";
import { Outages } from "../core/outage.js";
import type { Runtime } from "../core/runtime.js";
import type { Report } from "../report/analyze.js";
import type { MinuteRange } from "../report/journal.js";
import { MINUTE_MS, minuteAt } from "../report/minutes.js";
import type { Reporter } from "../report/reporter.js";
import type { Position } from "../sources/source.js";

/** After a longer stop, the older minutes that had no events get no report. */
const EMPTY_MINUTES = 1440;
const EVER = 2 ** 40;
const POST_GAP_MS = 2000;
/** How often a run with an end tries a report before it gives up. */
const TRIES = 4;

/**
 * Reports each minute when it has ended by the clock, and again whenever its rows have changed. Whatever goes wrong is
 * logged and tried again: no row waits for a report.
 */
export async function reportEachMinute(
  reporter: Reporter,
  positions: () => Promise<Position[]>,
  { clock, log, metrics }: Runtime,
  stop: AbortSignal,
): Promise<void> {
  const { delay, interval, url } = reporter.options;
  /** `round` says how long to wait for the next, or that it has left work undone. */
  async function repeat(service: string, round: () => Promise<number | "more">, tally?: ReportTally): Promise<void> {
    const troubles = new Outages(service, { clock, log });
    const duty = { service, isFailing: false, dueAt: clock.now() };
    if (tally) tally.duty = duty;
    while (!stop.aborted) {
      let waitMs = interval;
      try {
        const next = await round();
        waitMs = next === "more" ? 0 : next;
        if (next !== "more") duty.dueAt = clock.now() + waitMs;
        duty.isFailing = false;
        troubles.ended();
      } catch (error) {
        duty.isFailing = true;
        tally?.failed(error);
        troubles.seen(new Error(messageOf(error)));
      }
      await sleep(clock, waitMs, stop).catch(() => {});
    }
    if (tally?.duty === duty) tally.duty = undefined;
  }

  const caughtUpTo = catchingUp(positions);
  let firstRun: number | undefined;
  let mayBeUnposted = true;
  const write = async (): Promise<number | "more"> => {
    firstRun ??= (await reporter.journal.firstRun()) ?? Date.now();
    const to = minuteAt(Date.now() - delay);
    // A minute whose events may still be in the topic must not be called empty.
    const emptyTo = Math.min(to, minuteAt((await caughtUpTo()) - delay));
    const range = { from: -EVER, to, emptyFrom: Math.max(minuteAt(firstRun), to - EMPTY_MINUTES), emptyTo, all: false };
    const written = await reporter.writeSome(range, stop).finally(() => {
      mayBeUnposted = true;
    });
    const untilNextMinute = (to + 1) * MINUTE_MS + delay - Date.now();
    return written.length === reporter.minutesPerRound ? "more" : Math.max(0, Math.min(interval, untilNextMinute));
  };
  const post = async (): Promise<number> => {
    if (mayBeUnposted) {
      mayBeUnposted = false;
      await reporter.post(stop).catch((error) => {
        mayBeUnposted = true;
        throw error;
      });
    }
    return Math.min(interval, POST_GAP_MS);
  };
  await Promise.all([
    repeat("the report", write, metrics?.reports.write),
    url && repeat("the report's URL", post, metrics?.reports.post),
  ]);
}

/** Gives the latest time by which all that had been written to the topic is now stored, by the whole group. */
function catchingUp(positions: () => Promise<Position[]>): () => Promise<number> {
  let reachedAt = 0;
  let goal: { at: number; ends: number[] } | undefined;
  return async () => {
    const at = Date.now();
    const now = await positions().catch(() => undefined);
    if (!now) return reachedAt;
    const isReached = (ends: number[]): boolean =>
      now.every(({ end, lag }, id) => end - lag >= Math.min(end, ends[id] ?? 0));
    const latest = { at, ends: now.map(({ end }) => end) };
    for (const one of [goal, latest]) if (one && isReached(one.ends)) [reachedAt, goal] = [one.at, undefined];
    if (reachedAt < at) goal ??= latest;
    return reachedAt;
  };
}

/** The minutes whose reports are out of date. With `byMs`, only minutes that have ended by then. */
export function dueMinutes(byMs?: number): MinuteRange {
  return { from: -EVER, to: byMs === undefined ? EVER : minuteAt(byMs), emptyFrom: 0, emptyTo: 0, all: false };
}

/** Reports a range of minutes. Gives up on an outage that lasts. */
export async function reportRange(
  reporter: Reporter,
  { clock }: Runtime,
  stop: AbortSignal,
  range: MinuteRange = dueMinutes(),
  onReport: (report: Report) => void = () => {},
): Promise<void> {
  const persistently = async <T>(action: () => Promise<T>): Promise<T> => {
    for (let tries = 1; ; tries++) {
      const { progress } = reporter;
      try {
        return await action();
      } catch (error) {
        if (!(error instanceof OutageError)) throw error;
        // With `all`, each try writes the same minutes again, which is no progress.
        if (reporter.progress > progress && !range.all) tries = 1;
        if (tries === TRIES) throw new FatalError(`the reports are not finished: ${error.message}`);
        await sleep(clock, 250 * 2 ** tries, stop);
      }
    }
  };
  for (let { from } = range; ; ) {
    const rest = { ...range, from, emptyFrom: Math.max(from, range.emptyFrom) };
    const written = await persistently(() => reporter.writeSome(rest, stop));
    stop.throwIfAborted();
    for (const { report } of written) onReport(report);
    if (written.length < reporter.minutesPerRound) break;
    from = (written.at(-1)?.minute ?? 0) + 1;
  }
  await persistently(() => reporter.post(stop));
}
