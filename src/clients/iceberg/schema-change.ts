// Works out the schema that a table needs in order to hold some fields. Iceberg can add a column and widen a number
// without rewriting a file, and nothing else is changed here.

import { UsageError } from "../../core/errors.js";
import { type Field, isContainer, type Type, withoutNull } from "../../types/type.js";
import { isWidening, pairFields } from "./cast.js";
import { currentSchema, type IcebergField, type IcebergType, type Metadata, type Update } from "./metadata.js";
import { FieldIds, scalarName, scalarOf, withDistinctNames } from "./types.js";

/** The digits of the largest int and the largest long. */
const DIGITS: Record<string, number | undefined> = { int: 10, long: 19 };

export interface SchemaChange {
  updates: Update[];
  /** One phrase for each change, such as `add "paid" (boolean)`. */
  steps: string[];
  /** The table's columns that no field fills, where a column is added beside them. The field may have been renamed. */
  unfilled: string[];
}

/**
 * Undefined if the table needs no change. Throws a UsageError that names a column whose type can neither stay nor be
 * widened. The fields in `optional` get no new column, and their types are left to the cast.
 */
export function schemaChangeOf(table: Metadata, given: Field[], optional: Field[]): SchemaChange | undefined {
  const ids = new FieldIds(table["last-column-id"]);
  const [steps, unfilled]: [string[], string[]] = [[], []];
  const partitionNames = table["partition-specs"].flatMap(({ fields }) => fields.map(({ name }) => name));

  function changedFields(columns: IcebergField[], fields: Field[], path: string): IcebergField[] {
    const paired = pairFields(fields, columns);
    const changed = columns.map((column, at) => {
      const field = paired[at];
      if (!field || optional.includes(field)) return column;
      return { ...column, type: changedType(column.type, field.type, path + column.name) };
    });
    for (const field of fields.filter((one) => !paired.includes(one) && !optional.includes(one))) {
      const name = path + field.name;
      const twin = changed.find((column) => column.name.toLowerCase() === field.name.toLowerCase());
      if (twin) throw cannotAdd(name, `the table's column "${path}${twin.name}" differs from it only in letter case`);
      if (partitionNames.includes(name)) throw cannotAdd(name, "a partition field of the table has that name");
      // The rows that are there have no value for it, so it cannot be required.
      const added = ids.optionalFields([field])[0] as IcebergField;
      changed.push(added);
      steps.push(`add "${name}" (${nameOf(added.type)})`);
    }
    if (changed.length > columns.length)
      unfilled.push(...columns.flatMap(({ name }, at) => (paired[at] ? [] : path + name)));
    return changed;
  }

  /** Where one of the two is a container and the other is not of its kind, the cast refuses the column. */
  function changedType(stored: IcebergType, declared: Type, column: string): IcebergType {
    const from = withoutNull(declared);
    if (typeof stored !== "string") {
      if (stored.type === "struct" && from.kind === "record")
        return { ...stored, fields: changedFields(stored.fields, from.fields, `${column}.`) };
      if (stored.type === "list" && from.kind === "array")
        return { ...stored, element: changedType(stored.element, from.of, `${column}.element`) };
      if (stored.type === "map" && from.kind === "map")
        return { ...stored, value: changedType(stored.value, from.of, `${column}.value`) };
      return stored;
    }
    const to = scalarOf(stored);
    if (!to || from.kind === "null" || isContainer(from) || holdsAll(to, from)) return stored;
    const wanted = scalarName(from);
    if (!isWidening(to, from))
      throw new UsageError(
        `the table's column "${column}" is ${stored}, and the rows have ${wanted}. Iceberg cannot make that change. ` +
          'Give the two the same type, or rename one of them. Without "add_columns", each value that fits is cast.',
      );
    steps.push(`widen "${column}" from ${stored} to ${wanted}`);
    return wanted;
  }

  const current = currentSchema(table);
  const fields = withDistinctNames(changedFields(current.fields, given, ""));
  if (steps.length === 0) return undefined;
  const id = Math.max(...table.schemas.map((schema) => schema["schema-id"])) + 1;
  const updates: Update[] = [
    { action: "add-schema", schema: { ...current, "schema-id": id, fields }, "last-column-id": ids.last },
    { action: "set-current-schema", "schema-id": -1 },
  ];
  return { updates, steps, unfilled };
}

/** Whether the column's type is the field's, a wider number, or what another engine would have chosen for the field. */
function holdsAll(to: Type, from: Type): boolean {
  const [stored, given] = [scalarName(to), scalarName(from)];
  if (stored === given || isWidening(from, to)) return true;
  if (stored === "string") return given === "uuid";
  if (stored === "binary") return from.kind === "bytes";
  if (stored === "double") return given === "int";
  if (to.kind === "timestamp") return from.kind === "timestamp";
  const [whole, scale] = from.kind === "decimal" ? [from.precision - from.scale, from.scale] : [DIGITS[given], 0];
  if (whole === undefined) return false;
  if (to.kind === "decimal") return scale <= to.scale && whole <= to.precision - to.scale;
  return scale === 0 && whole < (DIGITS[stored] ?? 0);
}

function nameOf(type: IcebergType): string {
  return typeof type === "string" ? type : type.type;
}

function cannotAdd(column: string, reason: string): UsageError {
  return new UsageError(`cannot add the column "${column}": ${reason}. Rename it, or leave it out of the source.`);
}
