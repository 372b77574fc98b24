import type { Field } from "../../types/type.js";
import { DeletedRows, TableDeletes } from "./deleted-rows.js";
import { KeyFilter } from "./files/key-filter.js";
import { readValues } from "./files/read-columns.js";
import { type Sortable, sortable } from "./files/values.js";
import { type ContentFile, DATA, EQUALITY_DELETES } from "./manifests.js";
import { type Metadata, refuse } from "./metadata.js";
import { tupleKey } from "./partitions/spec.js";
import type { Warehouse } from "./warehouse.js";

/** About how many keys are in memory at once. */
const GROUP_ROWS = 500_000;

export interface MergeOptions {
  warehouse: Warehouse;
  table: Metadata;
  name: string;
  key: Field[];
  /** Which row stays when several share a key. */
  winner: "first" | "last";
  groupRows?: number;
}

export interface Losers {
  /** For each of the added files, in their order. */
  added: DeletedRows[];
  /** For those of the table's files that lose rows, together with the rows that were deleted before. */
  present: DeletedRows[];
}

/**
 * Finds the rows that must go so that each key of the added files has one row, in whichever partition. The added files
 * are in the order in which their rows were stored. Only key columns are read, one group of added files at a time.
 */
export async function findLosers(present: ContentFile[], added: ContentFile[], options: MergeOptions): Promise<Losers> {
  const { warehouse, table, name, winner, groupRows = GROUP_ROWS } = options;
  if (present.some(({ content }) => content === EQUALITY_DELETES))
    refuse(name, "equality deletes, among which rows cannot be merged");
  const foreign = present.find(({ file_format }) => file_format.toUpperCase() !== "PARQUET");
  if (foreign) refuse(name, `${foreign.file_format} files, among which rows cannot be merged`);

  const deletes = new TableDeletes(warehouse, present);
  const fresh = new Map(added.map((file) => [file, new DeletedRows(file)]));
  const earlier = present.filter(({ content }) => content === DATA);
  for (const group of inGroups(added, groupRows)) {
    // One number encodes a row's position and its file's index in the group.
    const rows = new Map<Sortable | null, number>();
    const filter = new KeyFilter(table, options.key);
    const deleteRow = (row: number): void =>
      fresh.get(group[row % group.length] as ContentFile)?.add(Math.floor(row / group.length));
    for (const [number, file] of group.entries()) {
      await eachKey(file, options, filter, (key, position) => {
        const row = position * group.length + number;
        const duplicate = rows.get(key);
        if (duplicate !== undefined) deleteRow(winner === "first" ? row : duplicate);
        if (duplicate === undefined || winner === "last") rows.set(key, row);
      });
    }
    for (const file of earlier.filter((one) => filter.mayMatch(one))) {
      const own = fresh.get(file) ?? (await deletes.of(file));
      await eachKey(file, options, undefined, (key, position) => {
        const duplicate = rows.get(key);
        if (duplicate === undefined || own.has(position)) return;
        if (winner === "first") deleteRow(duplicate);
        else own.add(position);
      });
    }
    earlier.push(...group);
  }
  return { added: [...fresh.values()], present: deletes.changed };
}

function* inGroups(files: ContentFile[], groupRows: number): Generator<ContentFile[]> {
  let [group, rows]: [ContentFile[], number] = [[], 0];
  for (const file of files) {
    if (rows > 0 && rows + file.record_count > groupRows) {
      yield group;
      [group, rows] = [[], 0];
    }
    group.push(file);
    rows += file.record_count;
  }
  if (group.length > 0) yield group;
}

/** Also adds the keys to `filter`. */
async function eachKey(
  { file_path }: ContentFile,
  { warehouse, key, name }: MergeOptions,
  filter: KeyFilter | undefined,
  visit: (key: Sortable | null, position: number) => void,
): Promise<void> {
  await warehouse.readParquet(file_path, async (file) => {
    if (file.namesById.size === 0) refuse(name, "data files without field ids, among which rows cannot be merged");
    let position = 0;
    for await (const columns of readValues(file, key)) {
      filter?.add(columns);
      const [first = []] = columns;
      for (let row = 0; row < first.length; row++) {
        if (columns.length > 1) visit(tupleKey(columns.map((values) => values[row])), position++);
        else visit(first[row] === null ? null : sortable(first[row]), position++);
      }
    }
  });
}
