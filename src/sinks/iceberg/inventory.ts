import { type Catalog, checkFeatures, headOf, MAIN, type Metadata } from "../../clients/iceberg/metadata.js";
import { nextSnapshot } from "../../clients/iceberg/snapshot.js";
import { branchUpdates } from "../../clients/iceberg/updates.js";
import { Upkeep } from "../../clients/iceberg/upkeep/upkeep.js";
import { writersOf } from "../../clients/iceberg/upkeep/writers.js";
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
  const history = writersOf(table);
  const isOwn = (writer: string): boolean => writers.includes(writer);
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
    // The next run's upkeep then deletes the files of a staged load.
    const upkeep = new Upkeep(catalog, warehouse, { ...options, name, log: () => {}, load: async () => base });
    if (!(await upkeep.commit(base, updates))) throw new FatalError(`${name} has changed meanwhile`);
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
