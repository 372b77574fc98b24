import { UsageError } from "../../core/errors.js";
import {
  allowsNull,
  type Field,
  type RecordType,
  recordOf,
  type Type,
  unionOf,
  withoutNull,
} from "../../types/type.js";
import { type IcebergField, type IcebergType, refuse, type Schema } from "./metadata.js";

const MAX_PRECISION = 38;
const PLAIN: Record<string, Type | undefined> = {
  boolean: { kind: "boolean" },
  int: { kind: "int" },
  long: { kind: "long" },
  float: { kind: "float" },
  double: { kind: "double" },
  string: { kind: "string" },
  binary: { kind: "bytes" },
  uuid: { kind: "uuid" },
  date: { kind: "date" },
  time: { kind: "long", time: "time-micros" },
  timestamp: { kind: "timestamp", digits: 6, local: true },
  timestamptz: { kind: "timestamp", digits: 6, local: false },
};

/** The schema of a new table. Every column is nullable, as in tables that Spark creates. */
export function schemaOf(fields: Field[]): { schema: Schema; lastColumnId: number } {
  const ids = new FieldIds(0);
  const columns = withDistinctNames(ids.optionalFields(fields));
  return { schema: { type: "struct", "schema-id": 0, fields: columns }, lastColumnId: ids.last };
}

/** Iceberg's libraries find a column by its dotted name, and cannot open a table in which two columns share one. */
export function withDistinctNames(fields: IcebergField[]): IcebergField[] {
  const names = new Set<string>();
  const visit = (name: string, type: IcebergType): void => {
    if (names.has(name))
      throw new UsageError(`a column and a member of another would both be "${name}" in Iceberg. Rename one of them.`);
    names.add(name);
    if (typeof type === "string") return;
    if (type.type === "struct") for (const member of type.fields) visit(`${name}.${member.name}`, member.type);
    else if (type.type === "list") visit(`${name}.element`, type.element);
    else for (const part of ["key", "value"] as const) visit(`${name}.${part}`, type[part]);
  };
  for (const { name, type } of fields) visit(name, type);
  return fields;
}

/** Converts fields to Iceberg's, and numbers them and their members from `last` + 1. */
export class FieldIds {
  constructor(public last: number) {}

  optionalFields(fields: Field[]): IcebergField[] {
    return this.fieldsOf(fields).map((field) => ({ ...field, required: false }));
  }

  private fieldsOf(members: Field[]): IcebergField[] {
    return members
      .map((field) => ({ ...field, id: ++this.last }))
      .map(({ id, name, type }) => ({ id, name, required: !allowsNull(type), type: this.convert(type) }));
  }

  private convert(declared: Type): IcebergType {
    const type = withoutNull(declared);
    switch (type.kind) {
      case "record":
        return { type: "struct", fields: this.fieldsOf(type.fields) };
      case "array":
        return {
          type: "list",
          "element-id": ++this.last,
          "element-required": !allowsNull(type.of),
          element: this.convert(type.of),
        };
      case "map": {
        const keys = { "key-id": ++this.last, "value-id": ++this.last, key: "string" };
        return { type: "map", ...keys, "value-required": !allowsNull(type.of), value: this.convert(type.of) };
      }
      default:
        return scalarName(type);
    }
  }
}

/** The type that an Iceberg primitive stands for. Undefined for one that rowcall cannot write. */
export function scalarOf(name: string): Type | undefined {
  const [, precision, scale] = /^decimal\(\s*(\d+)\s*,\s*(\d+)\s*\)$/.exec(name) ?? [];
  if (precision) return { kind: "decimal", precision: Number(precision), scale: Number(scale) };
  const size = Number(/^fixed\[(\d+)\]$/.exec(name)?.[1]);
  return size ? { kind: "bytes", size } : PLAIN[name];
}

/** The Iceberg type for a scalar. Enums, unions and decimals of over 38 digits become strings. */
export function scalarName(type: Type): string {
  if (type.time) return "time";
  if (type.kind === "timestamp") return type.local ? "timestamp" : "timestamptz";
  if (type.kind === "bytes") return type.size ? `fixed[${type.size}]` : "binary";
  if (type.kind === "decimal")
    return type.precision > MAX_PRECISION ? "string" : `decimal(${type.precision}, ${type.scale})`;
  return PLAIN[type.kind] ? type.kind : "string";
}

/** Converts Iceberg columns to a record type, keeping their field ids. */
export function recordFromIceberg(fields: IcebergField[], table: string, path = ""): RecordType {
  return recordOf(
    fields.map(({ id, name, required, type }) => ({
      name,
      aliases: [],
      default: undefined,
      type: typeOf(type, id, required, path + name),
    })),
  );

  function typeOf(written: IcebergType, fieldId: number, required: boolean, column: string): Type {
    const type = { ...nonNullType(written, column), fieldId };
    return required ? type : unionOf([{ kind: "null" }, type]);
  }

  function nonNullType(type: IcebergType, column: string): Type {
    if (typeof type === "string") return scalarOf(type) ?? refuse(table, `the type ${type} in the column "${column}"`);
    if (type.type === "struct") return recordFromIceberg(type.fields, table, `${column}.`);
    if (type.type === "list")
      return { kind: "array", of: typeOf(type.element, type["element-id"], type["element-required"], column) };
    if (type.key !== "string") refuse(table, `a map whose keys are not strings in the column "${column}"`);
    return {
      kind: "map",
      keyId: type["key-id"],
      of: typeOf(type.value, type["value-id"], type["value-required"], column),
    };
  }
}
