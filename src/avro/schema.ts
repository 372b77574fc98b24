import { readFileSync } from "node:fs";
import { createRequire } from "node:module";
import { codeOf, messageOf, UsageError } from "../core/errors.js";
import { isObject, type Json, type JsonObject, parseJson } from "../core/json.js";

export interface Field {
  name: string;
  type: Type;
  aliases: string[];
  default: Json | undefined;
}

/** An Avro type with its names resolved and its logical type applied. */
export type Type =
  | { kind: "null" | "boolean" | "int" | "long" | "float" | "double" | "string" | "bytes" | "uuid" | "date" }
  | { kind: "timestamp"; digits: 3 | 6 }
  | { kind: "decimal"; precision: number; scale: number }
  | { kind: "enum"; symbols: string[]; fallback: string | undefined }
  | { kind: "array" | "map"; of: Type }
  | { kind: "record"; fields: Field[] }
  | { kind: "optional"; of: Type }
  /** What no column can hold: a union of unlike types, a record inside itself, or one with no fields. */
  | { kind: "json"; anyOf: () => Type[] };

const PRIMITIVES = ["null", "boolean", "int", "long", "float", "double", "string", "bytes"] as const;
const MAX_PRECISION = 76;

/** The fields of a record schema in the package's schemas folder. */
export function bundledFields(name: string): Field[] {
  return fieldsOf(parseJson(readFileSync(new URL(`../../schemas/${name}.avsc`, import.meta.url), "utf8")));
}

/** The fields of a user's record schema, which avsc checks against the specification first. */
export function readFields(path: string): Field[] {
  try {
    const text = readFileSync(path, "utf8").replace(/^\uFEFF/, "");
    (createRequire(import.meta.url)("avsc") as typeof import("avsc")).Type.forSchema(JSON.parse(text));
    return fieldsOf(parseJson(text));
  } catch (error) {
    throw new UsageError(
      `cannot use the schema ${path}: ${codeOf(error) === "ENOENT" ? "no such file" : messageOf(error)}`,
    );
  }
}

function fieldsOf(schema: Json): Field[] {
  const type = resolve(schema, "", new Map());
  if (type.kind !== "record") throw new Error("it must be a record with fields");
  return type.fields;
}

/** `named` holds undefined for a record that is still being read. */
function resolve(schema: Json | undefined, namespace: string, named: Map<string, Type | undefined>): Type {
  if (Array.isArray(schema)) return union(schema.map((branch) => resolve(branch, namespace, named)));
  if (!isObject(schema)) {
    const primitive = PRIMITIVES.find((kind) => kind === schema);
    if (primitive) return { kind: primitive };
    const name = named.has(`${namespace}.${schema}`) ? `${namespace}.${schema}` : String(schema);
    return named.get(name) ?? { kind: "json", anyOf: () => [named.get(name) as Type] };
  }
  if (schema.type === "array") return { kind: "array", of: resolve(schema.items, namespace, named) };
  if (schema.type === "map") return { kind: "map", of: resolve(schema.values, namespace, named) };
  if (!["record", "error", "enum", "fixed"].includes(schema.type as string))
    return logical(resolve(schema.type, namespace, named), schema);

  const space = String(schema.namespace ?? namespace);
  const name = String(schema.name).includes(".") || !space ? String(schema.name) : `${space}.${schema.name}`;
  named.set(name, undefined);
  const field = (written: JsonObject): Field => ({
    name: String(written.name),
    // Schemas in the wild often put logicalType on the field instead of on its type.
    type: logical(resolve(written.type, name.replace(/\.?[^.]*$/, ""), named), written),
    aliases: (written.aliases ?? []) as string[],
    default: written.default,
  });
  let type: Type;
  if (schema.type === "enum")
    type = { kind: "enum", symbols: schema.symbols as string[], fallback: schema.default as string | undefined };
  else if (schema.type === "fixed") type = logical({ kind: "bytes" }, schema);
  else if ((schema.fields as Json[]).length === 0)
    type = { kind: "json", anyOf: () => [{ kind: "record", fields: [] }] };
  else type = { kind: "record", fields: (schema.fields as JsonObject[]).map(field) };
  named.set(name, type);
  return type;
}

/** As the specification says, a logical type that is unknown or does not suit its base is ignored. */
function logical(base: Type, written: JsonObject): Type {
  if (base.kind === "optional") return { kind: "optional", of: logical(base.of, written) };
  const { logicalType, precision, scale = 0 } = written;
  switch (`${base.kind} ${logicalType}`) {
    case "string uuid":
      return { kind: "uuid" };
    case "int date":
      return { kind: "date" };
    case "long timestamp-millis":
      return { kind: "timestamp", digits: 3 };
    case "long timestamp-micros":
      return { kind: "timestamp", digits: 6 };
    case "bytes decimal":
      if (Number(precision) >= 1 && Number(precision) <= MAX_PRECISION && Number(scale) <= Number(precision)) {
        return { kind: "decimal", precision: Number(precision), scale: Number(scale) };
      }
      throw new Error(`a decimal needs a precision from 1 to ${MAX_PRECISION}, and a scale no larger`);
    default:
      return base;
  }
}

function union(branches: Type[]): Type {
  const values = branches.filter(({ kind }) => kind !== "null");
  const within = (...kinds: string[]): boolean => values.every(({ kind }) => kinds.includes(kind));
  let type: Type = { kind: "json", anyOf: () => values };
  if (values.length <= 1) type = values[0] ?? { kind: "null" };
  else if (within("int", "long")) type = { kind: "long" };
  else if (within("int", "float", "double")) type = { kind: "double" };
  return values.length < branches.length && values.length > 0 ? { kind: "optional", of: type } : type;
}
