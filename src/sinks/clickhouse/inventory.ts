import { existsSync } from "node:fs";
import { type Deletion, type Inventory, inventoryWith } from "../../clients/inventory.js";
import { counted } from "../../core/counts.js";
import { UsageError } from "../../core/errors.js";
import { Connection } from "./connection.js";
import { ITEM_NUMBER, itemsViewName } from "./items-view.js";
import { describeLocation, type Location } from "./location.js";
import { UNKNOWN_WRITER, writersOf } from "./server/writers.js";
import { quoteName, quoteText } from "./sql.js";
import { FORMAT, type Table } from "./table.js";

interface Found {
  name: string;
  engine: string;
  comment: string;
  /** A view's query. */
  select: string;
}

/** The tables and views that rowcall has made for a pipeline. An embedded folder is held until the inventory is closed. */
export async function tablesInventory(location: Location, table: Table, pipeline: string): Promise<Inventory> {
  if ("folder" in location && !existsSync(location.folder)) return { deletions: [], kept: [] };
  const connection = await Connection.open(location);
  return inventoryWith(
    () => connection.close(),
    async () => {
      await connection.hold();
      await connection.pinSettings();
      const where = describeLocation(location);
      const found = await tablesOf(connection, table);
      const raw = found.find(({ name }) => name === table.rawName);
      const isRawOwn = !raw || isOwn(raw, table);
      const own = isRawOwn ? found.filter((one) => isOwn(one, table)) : [];
      const kept = found
        .filter((one) => !own.includes(one))
        .map(({ name }) => `${name} on ${where}, which rowcall did not make`);
      if (raw && isRawOwn) {
        if (Number(/\d+/.exec(raw.comment)) > FORMAT)
          throw new UsageError(`the table ${raw.name} has a later format. Upgrade rowcall.`);
        connection.readConsistently(raw.engine);
        if ("server" in location) await checkNotShared(connection, table, pipeline);
      }

      const deletions: Deletion[] = [];
      const keepsViews = !!raw && isReplicated(raw);
      for (const one of own) {
        const name = quoteName(one.name);
        if (one.engine === "View") {
          if (keepsViews) kept.push(`the view ${one.name} on ${where}, which will be empty`);
          else
            deletions.push({
              what: `the view ${one.name} on ${where}`,
              run: () => connection.run(`DROP VIEW IF EXISTS ${name}`),
            });
          continue;
        }
        const [rows] = await connection.onlyRow(`SELECT count() FROM ${name} ${one === raw ? "FINAL" : ""}`);
        const content = counted(Number(rows), one === raw ? "result" : "row");
        // DROP would leave the rows on the other replicas, and the user made that table for the whole cluster.
        const [what, statement] = isReplicated(one)
          ? [
              `${content} in the table ${one.name} on ${where}`,
              `TRUNCATE TABLE IF EXISTS ${name} SETTINGS alter_sync = 2`,
            ]
          : [`the table ${one.name} on ${where}, with ${content}`, `DROP TABLE IF EXISTS ${name} SYNC`];
        deletions.push({ what, run: () => connection.run(statement) });
      }
      return { deletions, kept };
    },
  );
}

/** In the order of deletion. The results go last, so that no finished replay or report outlives them. */
async function tablesOf(connection: Connection, table: Table): Promise<Found[]> {
  const names = [`${table.name}_replays`, `${table.name}_reports`, itemsViewName(table), table.name, table.rawName];
  const rows = await connection.rows<[string, string, string, string]>(`SELECT name, engine, comment, as_select
    FROM system.tables WHERE database = currentDatabase() AND name IN (${names.map(quoteText)})`);
  return rows
    .map(([name, engine, comment, select]) => ({ name, engine, comment, select }))
    .sort((a, b) => names.indexOf(a.name) - names.indexOf(b.name));
}

/** A name proves nothing: orders_items may be another pipeline's view. A table is known by its comment, and a view by its query. */
function isOwn({ name, engine, comment, select }: Found, table: Table): boolean {
  const query = select.replace(/[`"]/g, "");
  const readsFrom = (source: string): boolean =>
    /FROM (\S+?(?: FINAL)?)\)?$/.exec(query)?.[1]?.replace(/^[^.]+\./, "") === source;
  if (name === table.rawName) return /^rowcall format \d+, rows by /.test(comment);
  if (name === table.name)
    return engine === "View" && /^SELECT \* (EXCEPT [^*]+ )?FROM/.test(query) && readsFrom(`${table.rawName} FINAL`);
  if (name === itemsViewName(table))
    return engine === "View" && query.includes(` AS ${ITEM_NUMBER} `) && readsFrom(table.name);
  return comment.startsWith(`rowcall ${name.slice(table.name.length + 1)}, format `);
}

function isReplicated({ engine }: Found): boolean {
  return engine.startsWith("Replicated");
}

async function checkNotShared(connection: Connection, table: Table, pipeline: string): Promise<void> {
  const others = (await writersOf(connection, table, pipeline)).writers.filter((name) => name !== pipeline);
  if (others.length === 0) return;
  const named = others.filter((name) => name !== UNKNOWN_WRITER);
  const problem =
    named.length > 0
      ? `also holds results of ${named.join(" and ")}`
      : "has results of an earlier release, which did not note their pipeline";
  throw new UsageError(
    `the table ${table.rawName} ${problem}, and reset cannot tell them from those of ${pipeline}. Give the sink another "table". ` +
      `Or, if all of them may go, run: rowcall sql CONFIG 'TRUNCATE TABLE ${table.raw}'. Then reset again.`,
  );
}
