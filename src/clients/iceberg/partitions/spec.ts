// A table's partitioning. transforms.ts computes a row's partition values, and rewrite.ts moves rows into their partitions.

import { UsageError } from "../../../core/errors.js";
import { isContainer, type Type, withoutNull } from "../../../types/type.js";
import { currentSchema, type IcebergField, type Metadata, type PartitionField } from "../metadata.js";
import { recordFromIceberg } from "../types.js";
import { type Transform, transformOf } from "./transforms.js";

/** A folder's name must stay under 255 bytes, and an object's key under 1,024. */
const NAME_LENGTH = 80;

export interface Partition {
  specId: number;
  /** One for each field of the spec. */
  values: unknown[];
  /** The folders below the data folder, ending in a slash unless there are none. */
  path: string;
}

export interface Column {
  /** The names that lead to the column through structs. */
  path: string[];
  field: IcebergField;
}

export interface BoundField extends PartitionField, Transform {}

/** Every column of a schema, also within structs. */
export function columnsOf(fields: IcebergField[], above: string[] = []): Column[] {
  return fields.flatMap((field) => {
    const { name, type } = field;
    const path = [...above, name];
    return [
      { path, field },
      ...(typeof type !== "string" && type.type === "struct" ? columnsOf(type.fields, path) : []),
    ];
  });
}

/** Undefined unless the column is primitive. */
export function primitiveType({ field }: Column): Type | undefined {
  if (typeof field.type !== "string") return undefined;
  const type = withoutNull(recordFromIceberg([field], "the table").fields[0]?.type as Type);
  return isContainer(type) ? undefined : type;
}

/** One of a table's partition specs, with the transforms of its fields. */
export class BoundSpec {
  readonly fields: BoundField[];

  constructor(
    table: Metadata,
    readonly id = table["default-spec-id"],
  ) {
    const written = table["partition-specs"].find((spec) => spec["spec-id"] === id)?.fields ?? [];
    // An earlier spec may use a column that has been dropped since.
    const schemas = written.length > 0 ? [currentSchema(table), ...table.schemas.toReversed()] : [];
    const columns = schemas.flatMap(({ fields }) => columnsOf(fields));
    this.fields = written.map((field) => {
      const column = columns.find((one) => one.field.id === field["source-id"]);
      const source: Type | undefined = column ? primitiveType(column) : undefined;
      const transform = transformOf(field.transform, source ?? { kind: "int" });
      if (transform && (source || field.transform === "void")) return { ...field, ...transform };
      throw new UsageError(
        `rowcall cannot write to the table at ${table.location}: it cannot compute the partition field "${field.name}" (${field.transform})`,
      );
    });
  }

  /** False also where every field has been made void. */
  get isPartitioned(): boolean {
    return this.fields.some(({ transform }) => transform !== "void");
  }

  partitionOf(values: unknown[]): Partition {
    const folders = this.fields.map(({ name, show }, at) => {
      const value = values[at] ?? null;
      return `${escaped(name)}=${value === null ? "null" : escaped(show(value))}/`;
    });
    return { specId: this.id, values, path: folders.join("") };
  }
}

/** Equal for equal tuples of one spec, also after a column has been widened. */
export function tupleKey(values: unknown[]): string {
  return JSON.stringify(values.map(valueKey));
}

export function valueKey(value: unknown): string | null {
  if (value === null || value === undefined) return null;
  return Buffer.isBuffer(value) ? value.toString("latin1") : Object.is(value, -0) ? "-0" : `${value}`;
}

/** Readers take partition values from manifests, so a name may be cut short. */
function escaped(text: string): string {
  const bytes = Buffer.from(text.slice(0, NAME_LENGTH)).toString("latin1");
  const whole = bytes.replace(/[^\w.-]/g, (byte) => `%${Buffer.from(byte, "latin1").toString("hex").toUpperCase()}`);
  return whole.slice(0, NAME_LENGTH).replace(/%.?$/, "");
}
