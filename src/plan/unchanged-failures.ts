import type { Runtime } from "../core/runtime.js";
import type { QueryableSink } from "../sinks/sink.js";
import type { FailedRowsOf } from "../sinks/spec.js";
import { createSource } from "./components.js";
import type { Plan } from "./plan.js";
import { checkSource } from "./source-check.js";

/**
 * For a replay of an incremental source's failures: those rows that the source still has as they failed. No later load
 * brings them again, so their results belong in the sinks whichever load read them.
 */
export function unchangedFailures(plan: Plan, sink: QueryableSink, revision: number, runtime: Runtime): FailedRowsOf {
  return async () => {
    const stored = await sink.connection.rows<[id: string]>(
      `SELECT request_id FROM ${sink.table.raw} WHERE NOT ok OR revision = ${revision}`,
    );
    const unseen = new Set(stored.flat());
    const places = new Map<string, number>();
    const source = await createSource(plan, { toEnd: true }, runtime);
    try {
      const { identify } = checkSource(plan, await source.open(), runtime);
      for await (const { partition, rows } of source.scan()) {
        // Rows have no lasting offsets, so a part of the id stands in.
        for (const { id } of rows.map((row) => identify(partition, row)))
          if (unseen.delete(id)) places.set(id, Number.parseInt(id.slice(0, 12), 16));
        if (unseen.size === 0) break;
      }
      return places;
    } finally {
      await source.close();
    }
  };
}
