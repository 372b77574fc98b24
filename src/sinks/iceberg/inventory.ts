import {
  type Catalog,
  checkFeatures,
  headOf,
  MAIN,
  type Metadata,
  type Snapshot,
} from "../../clients/iceberg/metadata.js";
import { nextSnapshot } from "../../clients/iceberg/snapshot.js";
import { branchUpdates } from "../../clients/iceberg/updates.js";
import type { Warehouse } from "../../clients/iceberg/warehouse.js";
import type { Inventory } from "../../clients/inventory.js";
import { counted } from "../../core/counts.js";
import { FatalError, UsageError } from "../../core/errors.js";
import { BLANK_CHECKPOINT, propertyOf } from "./checkpoint.js";
import type { IcebergOptions } from "./options.js";
import { stagingBranchOf } from "./table-writer.js";

/**
 * The pipeline's checkpoint must go, or a run would skip its rows. The table's rows go with it, in one commit, only if they
 * are all the pipeline's. Otherwise they stay, which is safe only if a run would not add them a second time.
 */
export async function checkpointInventory(
  catalog: Catalog,
  warehouse: Warehouse,
  options: IcebergOptions & { pipeline: string },
): Promise<Inventory> {
  const { table: name, pipeline, strategy, create_table } = options;
  const table = await catalog.load();
  if (!table) return { deletions: [], kept: [] };
  const where = `the Iceberg table ${name} in ${catalog.description}`;
  const writers = [pipeline, `${pipeline}+replay`];
  const properties = writers
    .map(propertyOf)
    .filter((key) => (table.properties?.[key] ?? BLANK_CHECKPOINT) !== BLANK_CHECKPOINT);
  if (properties.length === 0) return { deletions: [], kept: [`${where}, which has no checkpoint of ${pipeline}`] };
  checkFeatures(table, name);

  const head = headOf(table, MAIN);
  const history = wholeHistory(table);
  const isOwn = ({ summary }: Snapshot): boolean => writers.includes(summary?.["rowcall.pipeline"] ?? "");
  const empties = !!head && create_table && !!history?.every(isOwn);
  const hasNoOwnRows = head?.summary?.["total-records"] === "0" || (!!history && !history.some(isOwn));
  const isReplaced = strategy === "insert_overwrite" || strategy === "merge_upsert";
  if (!empties && !hasNoOwnRows && !isReplaced)
    throw new UsageError(
      `${where} may hold rows of others, so reset leaves its rows alone. After a reset, ${strategy} would ` +
        `${strategy === "append" ? "add the pipeline's rows a second time" : "keep the old rows, and drop the new ones"}. ` +
        `Give the sink another "table". Or delete the pipeline's rows with your own engine, remove ${properties.join(" and ")} ` +
        "from the table's properties, and reset again.",
    );

  async function run(base: Metadata): Promise<void> {
    const change = { add: [], removes: empties ? () => true : undefined };
    const snapshot = await nextSnapshot(warehouse, base, { parent: head, branch: MAIN }, change, {
      // A snapshot that names the pipeline counts as holding its rows.
      [empties || !head ? "rowcall.pipeline" : "rowcall.reset"]: pipeline,
    });
    const blank = Object.fromEntries(properties.map((key) => [key, BLANK_CHECKPOINT]));
    const updates = branchUpdates(base, { branch: MAIN, snapshot, properties: blank, drop: stagingBranchOf(pipeline) });
    if (!(await catalog.commit(base, updates))) throw new FatalError(`${name} has changed meanwhile`);
    await catalog.settle?.();
  }

  const total = Number(head?.summary?.["total-records"]) - Number(head?.summary?.["total-position-deletes"] ?? 0);
  const rows = Number.isNaN(total) ? "the rows" : counted(total, "row");
  return {
    deletions: [
      { what: `${empties ? `${rows} and ` : ""}the pipeline's checkpoint in ${where}`, run: () => run(table) },
    ],
    kept: [
      empties || !head
        ? `the table ${name} itself, with its columns and its earlier snapshots`
        : `${rows} of ${name}${isReplaced ? `, until ${strategy} replaces them` : ""}`,
    ],
  };
}

/** Every snapshot that has led to the table's rows. Undefined if some have expired. */
function wholeHistory(table: Metadata): Snapshot[] | undefined {
  const byId = new Map(table.snapshots?.map((snapshot) => [String(snapshot["snapshot-id"]), snapshot]));
  const history: Snapshot[] = [];
  for (let next = headOf(table, MAIN); next; next = byId.get(String(next["parent-snapshot-id"]))) history.push(next);
  const first = history.at(-1);
  // Some engines clear a snapshot's parent when that expires, so the first must have added all that it holds.
  const isWhole = !first || first.summary?.["total-data-files"] === (first.summary?.["added-data-files"] ?? "0");
  return isWhole ? history : undefined;
}
