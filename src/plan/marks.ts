// Fetches the marks of an incremental source from the sinks that keep them.

import { unreachable } from "../core/errors.js";
import type { Log } from "../core/runtime.js";
import type { Sink } from "../sinks/sink.js";
import type { PlannedSink } from "../sinks/spec.js";
import type { LoadHistory, Mark, MarkStore } from "../sources/mark.js";
import type { Plan } from "./plan.js";

/** What `status` shows. */
export interface MarkStatus {
  mark: { column: string; value: string | null; next_from: string | null; load: string } | null;
  why_no_mark?: string | undefined;
}

/** Undefined unless the source is incremental. `sinks` are the plan's, if they are open. */
export async function historyOf(plan: Plan, log: Log, sinks: Sink[] = []): Promise<LoadHistory | undefined> {
  if (!plan.source.isIncremental) return undefined;
  // Loads without `refresh.changed` have passed over changes, so adding that key must read every row.
  const selection = JSON.stringify([plan.expressions.selection, plan.id, !!plan.refresh?.changed]);
  const history: LoadHistory = { keepers: [], others: [], selection };
  for (const [at, planned] of plan.sinks.entries()) {
    const sink = sinks[at];
    const { description } = sink ?? planned;
    if (planned.marks) {
      const mark = await withMarks(planned, log, (marks) => marks.read());
      // With `id`, such a sink merges.
      history.keepers.push({ description, mark, appends: !!planned.addsRepeats && !plan.id });
    } else if (sink) {
      const id = sink.generation ?? planned.topic?.topic ?? description;
      history.others.push({ description, id, isLocal: !!planned.isSingleProcess });
    }
  }
  return history;
}

/** The mark as this sink's commit must carry it. */
export function stageMark(sink: PlannedSink, mark: Mark, log: Log): Promise<Mark | undefined> {
  return withMarks(sink, log, (marks) => marks.stage(mark));
}

/** Undefined unless the source is incremental. */
export async function markStatus(plan: Plan, log: Log): Promise<MarkStatus | undefined> {
  const history = await historyOf(plan, log);
  const standing = history && plan.source.standing?.(history);
  if (!standing?.mark) return standing && { mark: null, why_no_mark: standing.why };
  const { column, value = null, from = null, load } = standing.mark;
  return { mark: { column, value, next_from: from, load } };
}

async function withMarks<T>(
  sink: PlannedSink,
  log: Log,
  use: (marks: MarkStore) => Promise<T>,
): Promise<T | undefined> {
  let marks: MarkStore | undefined;
  try {
    marks = await sink.marks?.(log);
    return marks && (await use(marks));
  } catch (error) {
    throw unreachable(sink.description, error);
  } finally {
    await marks?.close();
  }
}
