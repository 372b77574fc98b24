import { currentSchema, type Metadata, type PartitionSpec, type Schema } from "../../clients/iceberg/metadata.js";
import { BoundSpec, type Column, columnsOf, primitiveType } from "../../clients/iceberg/partitions/spec.js";
import { transformOf } from "../../clients/iceberg/partitions/transforms.js";
import { UsageError } from "../../core/errors.js";
import { suggest } from "../../core/nearest.js";
import type { IcebergOptions } from "./options.js";
import { type PartitionTerm, parseTerm, termText } from "./partition-by.js";

const FIRST_FIELD_ID = 1000;
const TIME_UNIT = /^(year|month|day|hour)$/;

type PartitionPlan = Pick<IcebergOptions, "table" | "partition_by">;

/** The partition spec of a new table. */
export function specOf(schema: Schema, { table, partition_by = [] }: PartitionPlan): PartitionSpec {
  const columns = columnsOf(schema.fields);
  const names = new Set(columns.map(nameOf));
  const seen = new Map<string, string>();
  const fields = partition_by.map((written, at) => {
    const refuse = (reason: string): never => {
      throw new UsageError(`cannot partition ${table} by ${written}: ${reason}`.trim());
    };
    const { transform, column: wanted } = parseTerm(written) as PartitionTerm;
    const column =
      findColumn(columns, wanted) ?? refuse(`there is no column "${wanted}". ${suggest(wanted, columns.map(nameOf))}`);
    const [source, { id, type }] = [primitiveType(column), column.field];
    if (!source) return refuse(`"${wanted}" is a struct, a list or a map. Name a single value, such as address.city.`);
    if (!transformOf(transform, source)) refuse(`that transform does not take "${wanted}", which is ${type}`);
    const role = `${id} ${TIME_UNIT.test(transform) ? "time" : transform}`;
    if (seen.has(role)) refuse(`it overlaps with ${seen.get(role)}. Keep one of the two.`);
    seen.set(role, written);

    // Only an identity field may have a column's name.
    const suffix = transform.replace(/\[.*/, "").replace("truncate", "trunc");
    let name = transform === "identity" ? nameOf(column) : `${nameOf(column)}_${suffix}`;
    while (transform !== "identity" && names.has(name)) name += "_";
    names.add(name);
    return { name, transform, "source-id": id, "field-id": FIRST_FIELD_ID + at };
  });
  return { "spec-id": 0, fields };
}

/** Throws if rowcall cannot compute the table's partitions, or if `partition_by` names others. */
export function checkPartitioning(table: Metadata, { table: name, partition_by }: PartitionPlan): void {
  const fields = new BoundSpec(table).fields.filter(({ transform }) => transform !== "void");
  if (!partition_by) return;
  const columns = columnsOf(currentSchema(table).fields);
  const textOf = (transform: string, column: Column | undefined): string =>
    termText({ transform, column: column ? nameOf(column) : "" });
  const actual = fields.map(({ transform, "source-id": id }) =>
    textOf(
      transform,
      columns.find(({ field }) => field.id === id),
    ),
  );
  const wanted = partition_by.map((written) => {
    const { transform, column } = parseTerm(written) as PartitionTerm;
    return textOf(transform, findColumn(columns, column));
  });
  if (`${actual.toSorted()}` === `${wanted.toSorted()}`) return;
  const found = actual.length > 0 ? `is partitioned by ${actual.join(", ")}` : "has no partitions";
  throw new UsageError(
    `${name} ${found}, but "partition_by" says ${partition_by.join(", ")}. rowcall does not change a table's partitioning. ` +
      `Remove "partition_by" to follow the table, or alter the table with your own engine.`,
  );
}

function nameOf({ path }: Column): string {
  return path.join(".");
}

function findColumn(columns: Column[], name: string): Column | undefined {
  return (
    columns.find((column) => nameOf(column) === name) ??
    columns.find((column) => nameOf(column).toLowerCase() === name.toLowerCase())
  );
}
