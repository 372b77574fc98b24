import { RowError } from "../core/errors.js";
import type { JsonObject } from "../core/json.js";
import type { Log } from "../core/runtime.js";
import { fieldsOf } from "./row.js";
import type { RowExpressions } from "./row-expressions.js";
import { partsIn, recordParts, recordReader } from "./scope.js";
import type { Task } from "./task.js";

/** Types a task's row, computes its `fields` and applies `where`. */
export type Prepare = (task: Task) => void;

/** Undefined for a config with no expression. Its rows are typed later, and only if they are called. */
export function preparer(
  { all, fields, where, columns, readsRecord }: RowExpressions,
  applySchema: ((task: Task) => Task) | undefined,
  log: Log,
): Prepare | undefined {
  if (all.length === 0) return undefined;
  const parts = recordParts(all.flatMap(({ reads }) => reads));
  const recordOf = readsRecord ? recordReader(parts) : undefined;
  const ofColumns = [columns?.each, ...(columns?.list ?? []).map(({ expression }) => expression)];
  const beforeCall = recordParts(all.flatMap((one) => (ofColumns.includes(one) ? [] : one.reads)));
  const unwarned = new Set(parts);
  const noteUnkept = (task: Task, kept: string[]): void => {
    task.unkept = beforeCall.find((part) => !kept.includes(part));
    for (const part of unwarned)
      if (!kept.includes(part) && unwarned.delete(part))
        log(
          "warn",
          `some results were stored before the config read record.${part}, so they lack it, and it is null for them`,
        );
  };
  // A field that fails stays null, so that `id` does not fall back to a column of the same name.
  const blank: JsonObject = Object.fromEntries(fields.map(({ name }) => [name, null]));
  return (task) => {
    applySchema?.(task);
    if (recordOf) {
      task.record = recordOf(task.partition, task.row);
      task.kept = partsIn(task.row, parts);
      if (task.kept.length < parts.length) noteUnkept(task, task.kept);
    }
    if (fields.length > 0) task.computed = { ...blank };
    if (task.refusal) return;
    try {
      const row = fieldsOf(task.row);
      const scope = { row, record: task.record };
      task.fields = row;
      for (const { name, expression } of fields) {
        const value = expression.evaluate(scope);
        row[name] = value;
        (task.computed as JsonObject)[name] = value;
      }
      task.isFiltered = !!where && !where.holds(scope);
    } catch (error) {
      if (!(error instanceof RowError)) throw error;
      task.refusal = error;
    }
  };
}
