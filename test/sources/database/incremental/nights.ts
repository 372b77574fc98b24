import { createTable, POSTGRESQL } from "../../../support/databases.js";
import { LAKES } from "../../../support/lake.js";
import { localProject } from "../../../support/run.js";

/** A table of three rows with the versions 1 to 3, and a pipeline that loads its changes into a new Iceberg table. */
export async function nights({ strategy = "append", sinks = [], ...config } = {}) {
  const { source, run: sql } = await createTable(
    POSTGRESQL,
    "CREATE TABLE $T (id int PRIMARY KEY, note text, version int); INSERT INTO $T VALUES (1, 'a', 1), (2, 'b', 2), (3, 'c', 3)",
    { incremental: { column: "version" } },
  );
  const { sink, where } = await LAKES["a folder"]();
  const pipeline = localProject({ source, sinks: [...sinks, ...(strategy ? [{ ...sink, strategy }] : [])], ...config });
  return { ...pipeline, source, sql, sink, where, warnings: () => warningsOf(pipeline) };
}

/** The warnings since the last call, a line each. */
export function warningsOf({ logs }) {
  return logs
    .splice(0)
    .flatMap(({ level, message }) => (level === "warn" ? message : []))
    .join("\n");
}

export function notesOf(rows) {
  return rows.map(({ id, note }) => `${id}${note}`).sort();
}
