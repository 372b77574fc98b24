// Wires `refresh` into a run or a replay.

import type { RunStats } from "../actors/run-stats.js";
import type { Runtime } from "../core/runtime.js";
import { lastRows } from "../refresh/last-rows.js";
import { type RefreshContext, Refresher } from "../refresh/refresher.js";
import { byField, byLog, FIRST_ROW, ONE_ROW, type RowOrder } from "../refresh/row-order.js";
import { StoredResults } from "../refresh/stored-results.js";
import { rowCopier } from "../rows/caller.js";
import { isQueryable, readsBack, type Sink } from "../sinks/sink.js";
import type { Load } from "../sources/source.js";
import { hasherOf } from "./api.js";
import { createSource } from "./components.js";
import type { Plan } from "./plan.js";
import type { CheckedSource } from "./source-check.js";

interface OpenRun extends Runtime {
  typing: CheckedSource;
  /** The source's primary key. */
  key: string[] | undefined;
  leader: Sink;
  load?: Load | undefined;
  /** Left out in a dry run. */
  stats?: RunStats;
  replay?: RefreshContext["replay"];
  /** Set where the rows do not come from the plan's source. */
  rowsFrom?: "failures" | "stream" | undefined;
}

/** Undefined without `refresh`. The caller must close it. */
export async function openRefresher(plan: Plan, run: OpenRun, signal: AbortSignal): Promise<Refresher | undefined> {
  const { refresh: options, expressions, secrets } = plan;
  const { typing, leader, stats, replay, clock, log } = run;
  if (!options) return undefined;
  if (!isQueryable(leader) || !readsBack(leader)) throw new Error("the config's rules let refresh through with no id");
  const counts = stats?.refreshes ?? { refreshed: 0, updated: 0, failed_refreshes: 0 };
  if (stats) stats.refreshes = counts;
  const hasher = hasherOf(plan);
  const fill: RefreshContext["fill"] = (task, result) => expressions.columns?.fill(task, result, secrets) ?? result;
  const copy = rowCopier({ secrets });
  return new Refresher({
    ...{ options, counts, hasher, fill, replay, clock, log },
    copy: hasher ? undefined : (task) => fill(task, copy(task)),
    identify: typing.identify,
    stored: new StoredResults(leader, !!replay?.wants, run),
    order: await orderOf(plan, run, signal),
  });
}

async function orderOf(plan: Plan, run: OpenRun, signal: AbortSignal): Promise<RowOrder> {
  const { source, id = [], expressions } = plan;
  const { key = [], rowsFrom, clock } = run;
  if (rowsFrom === "failures") return ONE_ROW;
  if (rowsFrom === "stream" || source.commitsOffsets) return byLog();
  const isComputed = (column: string): boolean => expressions.fields.some(({ name }) => name === column);
  if (key.length > 0 && key.every((column) => id.includes(column) && !isComputed(column))) return ONE_ROW;
  if (source.changedAtField)
    return byField(
      source.changedAtField,
      run.load?.startedAt,
      plan.sinks.some(({ commitsRanges }) => commitsRanges),
    );
  if (!source.isReadable?.()) return FIRST_ROW;
  const files = await createSource(plan, { toEnd: true }, { clock, log() {} });
  try {
    await files.open();
    return await lastRows(files, run.typing.identify, signal);
  } finally {
    await files.close();
  }
}

/** Whether a run does not meet a row again unless the row changes. */
export function readsOnlyChanges({ source }: Plan): boolean {
  return !!(source.commitsOffsets || source.isIncremental);
}
