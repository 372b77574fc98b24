// Adapts a plan to a replay.

import { RowError } from "../core/errors.js";
import type { Runtime } from "../core/runtime.js";
import { failedInLoad } from "../replay/failed-in-load.js";
import { requestId } from "../rows/identify.js";
import type { Row } from "../rows/row.js";
import type { Task } from "../rows/task.js";
import type { QueryableSink } from "../sinks/sink.js";
import type { FailedRowsOf } from "../sinks/spec.js";
import type { Source } from "../sources/source.js";
import { createSource } from "./components.js";
import type { Plan } from "./plan.js";
import { checkSource } from "./source-check.js";
import { unchangedFailures } from "./unchanged-failures.js";

export function failedRowsOfFile(
  plan: Plan,
  sink: QueryableSink,
  revision: number,
  runtime: Runtime,
): FailedRowsOf | undefined {
  const { source } = plan;
  if (source.isIncremental && !plan.id) return unchangedFailures(plan, sink, revision, runtime);
  if (!source.isReadable) return undefined;
  return async (load) => {
    const ask = (file?: Source): ReturnType<FailedRowsOf> =>
      failedInLoad(load, {
        sink,
        revision,
        file,
        identifier: (metadata) => checkSource(plan, metadata, runtime).identify,
      });
    if (!source.isReadable?.()) return ask();
    const file = await createSource(plan, { toEnd: true }, runtime);
    return ask(file).finally(() => file.close());
  };
}

export function forReplay(
  plan: Plan,
  revision: number,
  { hasNewKey, answered }: { hasNewKey: boolean; answered: WeakSet<Row> },
  key: string,
  failedRowsOf?: FailedRowsOf,
): Plan {
  return {
    ...plan,
    replay: { revision, failedRowsOf, groupSuffix: `.replay.${revision}.${key.slice(0, 6)}` },
    identify(partition, row, prepare) {
      const task = plan.identify(partition, row, prepare);
      task.revision = revision;
      if (task.unkept) refuseUnkept(task);
      if (answered.has(row)) task.hasAnswer = true;
      if (hasNewKey) task.key = requestId(`${task.id}\n${revision}`);
      return task;
    },
  };
}

/** With null for the value, the row would make another request than its record calls for. */
function refuseUnkept(task: Task): void {
  task.isFiltered = false;
  task.refusal = new RowError(
    "expression",
    `this row failed before the config read record.${task.unkept}, so its result lacks that value. "replay --from" reads the row from its source, and calls it`,
  );
}
