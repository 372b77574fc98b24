// The one type model that every source, format and sink maps to. Start with Type below. schema.ts reads it from an Avro
// schema, and coerce.ts converts values to it.

import type { Json } from "../core/json.js";

export interface Field {
  name: string;
  type: Type;
  aliases: string[];
  /** In the form that a row holds. */
  default: Json | undefined;
}

/** The part of a type that decides its column type. */
type TypeKind =
  | { kind: "null" | "boolean" | "int" | "long" | "float" | "double" | "string" | "bytes" | "uuid" | "date" }
  | { kind: "timestamp"; digits: 3 | 6 | 9; local?: boolean }
  | { kind: "decimal"; precision: number; scale: number }
  | { kind: "enum"; symbols: string[]; fallback: string | undefined }
  | { kind: "array" | "map"; of: Type }
  | { kind: "record"; fields: Field[] }
  | { kind: "optional"; of: Type }
  /** Stored as JSON text: a mixed union, a recursive record or an empty record. */
  | { kind: "json"; anyOf: () => Type[] };

/** Details that matter only for encoding files. */
interface Encoding {
  /** A union's branches, as written. */
  branches?: Type[];
  /** The name of a record, an enum or a fixed. */
  name?: string;
  /** The length of a fixed. */
  size?: number;
  /** A time of day, which stays a count of its units. */
  time?: "time-millis" | "time-micros";
  /** Iceberg's ids for the field and for a map's keys. */
  fieldId?: number;
  keyId?: number;
  /** A string that takes any value. What is no text is stored as its JSON. */
  isAnyValue?: true;
  /** For the record that stands for several event types: those types. */
  events?: Type[];
}

/** An Avro type with its names resolved and its logical type applied. */
export type Type = TypeKind & Encoding;
export type RecordType = Extract<Type, { kind: "record" }>;

export const ANY_VALUE: Type = { kind: "string", isAnyValue: true };
/** Marks ANY_VALUE in the Avro schemas that rowcall writes. */
export const ANY_VALUE_MARK = "rowcall-any-value";

export const TIME_UNITS = { 3: "millis", 6: "micros", 9: "nanos" } as const;

export function recordOf(fields: Field[], name?: string): RecordType {
  return { kind: "record", fields, name };
}

export function unionOf(branches: Type[]): Type {
  const values = branches.filter(({ kind }) => kind !== "null");
  const within = (...kinds: string[]): boolean => values.every(({ kind, time }) => kinds.includes(kind) && !time);
  let type: Type = { kind: "json", anyOf: () => values };
  if (values.length <= 1) type = values[0] ?? { kind: "null" };
  else if (within("int", "long")) type = { kind: "long" };
  else if (within("int", "float", "double")) type = { kind: "double" };
  const isOptional = values.length < branches.length && values.length > 0;
  return isOptional ? { kind: "optional", of: type, branches } : { ...type, branches };
}

/** Makes a field nullable, because a failed row has no value for it. */
export function nullable(field: Field): Field {
  const { type } = field;
  if (allowsNull(type)) return field;
  return { ...field, type: unionOf([{ kind: "null" }, ...(type.branches ?? [type])]), default: null };
}

export function allowsNull({ kind }: Type): boolean {
  return kind === "optional" || kind === "null";
}

export function withoutNull(type: Type): Type {
  return type.kind === "optional" ? type.of : type;
}

export function isContainer({ kind }: Type): boolean {
  return kind === "array" || kind === "map" || kind === "record";
}

/** Whether the type, or any type inside it, passes the test. */
export function containsType(type: Type, test: (type: Type) => boolean): boolean {
  if (type.kind === "record") return type.fields.some((field) => containsType(field.type, test));
  return "of" in type ? containsType(type.of, test) : test(type);
}

export function isFlat({ fields }: RecordType): boolean {
  return !fields.some(({ type }) => isContainer(withoutNull(type)));
}
