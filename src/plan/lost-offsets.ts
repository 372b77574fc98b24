// A run goes on from its group's offsets. These checks find offsets that disagree with what the sinks hold.

import { unlessAborted } from "../core/abort.js";
import { counted } from "../core/counts.js";
import { FatalError, messageOf, OutageError } from "../core/errors.js";
import type { Log, Runtime } from "../core/runtime.js";
import { isLedger, type Ledger, readsBack, refsOf, type Sink, type Sinks } from "../sinks/sink.js";
import type { GroupStart, Source } from "../sources/source.js";
import { createSource } from "./components.js";
import type { Plan } from "./plan.js";
import type { CheckedSource } from "./source-check.js";

/** So many records below each committed offset are looked up. */
const CHECKED_OFFSETS = 1000;
/** A partition with no leader must not keep the others from starting. */
const CHECK_MS = 10_000;
const NAMED_GAPS = 12;

interface Opened {
  source: Source;
  typing: CheckedSource;
  sinks: Sinks;
  /** Undefined for a group that had offsets. */
  groupStart: GroupStart | undefined;
}

export async function checkOffsets(plan: Plan, opened: Opened, runtime: Runtime): Promise<void> {
  if (!plan.source.group) return;
  await warnOfLostOffsets(plan, runtime.log);
  const deadline = AbortSignal.timeout(CHECK_MS);
  // The run itself meets the same trouble, and waits for it or reports it.
  await unlessAborted(warnOfSkippedRows(plan, opened, runtime, deadline), deadline).catch((error) =>
    runtime.log("info", "the group's offsets were not compared with the results", { reason: messageOf(error) }),
  );
}

/** Offsets are ahead of the results after a restore, or where `start` applies to a group that has lost its offsets. */
async function warnOfSkippedRows(plan: Plan, opened: Opened, runtime: Runtime, deadline: AbortSignal): Promise<void> {
  const { source, sinks, groupStart } = opened;
  const group = `group ${plan.source.group?.name}`;
  // Offsets come first, since other workers go on storing and committing.
  const committed = [...((await source.committed?.()) ?? [])].filter(([, { offset }]) => offset > 0);
  let hasResults = false;
  for (const sink of sinks) {
    const isLeader = sink === sinks[0];
    // Under `id`, a following sink is asked by offset, and has no result under that of a repeated id.
    if (!isLedger(sink) || !readsBack(sink) || (plan.isById && !isLeader)) continue;
    const suspects = new Map<number, Gap>();
    for (const [partition, { offset, readSince = offset }] of committed) {
      deadline.throwIfAborted();
      const highest = await sink.highestOffset(partition);
      hasResults ||= highest >= 0;
      // A partition also has no result where `start` left its rows out, its results have expired, or the sink is new.
      const from = highest >= 0 ? highest + 1 : isLeader && !plan.retention ? readSince : offset;
      if (from < offset) suspects.set(partition, { from, to: offset });
    }
    const gaps = suspects.size > 0 ? await confirmed(suspects, sink, plan, opened, runtime, deadline) : [];
    if (gaps.length === 0) continue;
    const named = gaps.slice(0, NAMED_GAPS).map(([id, { from, to }]) => `${from} to ${to - 1} of partition ${id}`);
    runtime.log(
      "warn",
      `${group} is past rows that have no result in ${sink.description}: offsets ${named.join(", ")}` +
        `${gaps.length > NAMED_GAPS ? `, and more in ${counted(gaps.length - NAMED_GAPS, "partition")}` : ""}. ` +
        "This run leaves them out. If results were lost, as in a restore, or the offsets were moved by mistake, " +
        `fill the gap with "rowcall replay CONFIG --from TIME", from a time before it. The replay skips stored rows.`,
      { gaps: gaps.map(([partition, gap]) => ({ partition, ...gap })) },
    );
  }
  if (!groupStart?.skipped || !(hasResults || (await plan.sinks[0]?.hasRecords?.()))) return;
  // The results may be those of a worker that started at the same time, and has made this check before it joined.
  const positions = [...((await source.committed?.())?.values() ?? [])];
  if (positions.every(({ readSince }) => readSince === undefined))
    runtime.log(
      "warn",
      `${group} had no offsets, although its sink is not empty. If this pipeline has run before, its offsets have expired ` +
        `or the topic was made again. "start: ${groupStart.start}" then leaves out rows that came meanwhile. ` +
        `To call them: ${plan.sinks[0]?.isQueryable ? '"rowcall replay CONFIG --from TIME"' : "stop the workers, and set the group's offsets"}.`,
    );
}

interface Gap {
  from: number;
  to: number;
}

/** Tombstones, transaction markers, repeated ids and rows that `where` leaves out have no result either, and are no gap. */
async function confirmed(
  suspects: Map<number, Gap>,
  sink: Sink & Ledger,
  plan: Plan,
  { typing }: Opened,
  runtime: Runtime,
  deadline: AbortSignal,
): Promise<[partition: number, Gap][]> {
  const all = Array.from({ length: Math.max(...suspects.keys()) + 1 }, (_, id) => suspects.get(id));
  const starts = all.map((gap) => (gap ? Math.max(gap.from, gap.to - CHECKED_OFFSETS) : 0));
  const range = { starts, ends: all.map((gap) => gap?.to ?? 0), of: "" };
  const source = await createSource(plan, { toEnd: true, range }, { ...runtime, log() {} });
  const lacking = new Set<number>();
  const lookUp = async (): Promise<void> => {
    await source.open();
    for await (const { partition, rows } of source.scan()) {
      const tasks = rows.map((row) => typing.identify(partition, row)).filter(({ isFiltered }) => !isFiltered);
      if (tasks.length === 0 || lacking.has(partition)) continue;
      const stored = await sink.storedVersions(partition, refsOf(tasks));
      if (tasks.some(({ id }) => !stored.has(id))) lacking.add(partition);
    }
  };
  await unlessAborted(lookUp(), deadline).finally(() => source.close());
  return [...suspects].filter(([partition]) => lacking.has(partition));
}

/**
 * For a sink that is no ledger, only the group's offsets say what it was sent. Warns where they are missing although
 * the sink has records. A first run into a topic that others write to looks the same, so the run goes on.
 */
async function warnOfLostOffsets(plan: Plan, log: Log): Promise<void> {
  const { source, sinks } = plan;
  const sink = sinks.find(({ hasRecords }) => hasRecords);
  if (!source.group || !sink) return;
  const watcher = await source.group.watch();
  try {
    const positions = await watcher.positions();
    const unknown = positions.filter(({ committed, lag }) => committed === null && lag > 0);
    if (unknown.length === 0 || !(await sink.hasRecords?.())) return;
    const rows = unknown.reduce((sum, { lag }) => sum + lag, 0);
    const outcome = sink === sinks[0] ? "called and sent again" : "sent again, with no call";
    log(
      "warn",
      `group ${source.group.name} has no offsets for about ${rows} rows of ${source.topic?.topic}, and ${sink.topic?.topic} is not empty. ` +
        `If this pipeline has run before, its offsets have expired or were deleted, and those rows are ${outcome}. ` +
        "To skip them, stop the workers and set the group's offsets. The brokers' offsets.retention.minutes says how long offsets last.",
      { partitions: unknown.map(({ partition }) => partition) },
    );
  } catch (error) {
    // The run itself meets the same trouble, and waits for it or reports it.
    if (!(error instanceof OutageError || error instanceof FatalError)) throw error;
  } finally {
    watcher.close();
  }
}
