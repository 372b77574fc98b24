import type { Connection } from "../connection.js";
import type { Table } from "../table.js";

/**
 * A merge leaves the parts that it replaced on disk. ClickHouse first looks for those 30 s after it opens a table, so a
 * pipeline of short runs would keep a copy of its results from every merge. This makes it look now.
 */
export async function deleteOldParts(connection: Connection, { raw, rawName }: Table): Promise<void> {
  await connection.run(`SYSTEM WAIT LOADING PARTS ${raw}`);
  const [count] = await connection.column(`SELECT count() FROM system.parts
    WHERE database = currentDatabase() AND table = '${rawName}' AND NOT active`);
  if (count === "0") return;
  // Otherwise it would not look within a second of opening.
  await connection.run(`ALTER TABLE ${raw} MODIFY SETTING merge_tree_clear_old_parts_interval_seconds = 0`);
  for (const verb of ["STOP", "START"]) await connection.run(`SYSTEM ${verb} CLEANUP ${raw}`);
}
