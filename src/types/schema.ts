import { readFileSync } from "node:fs";
import { createRequire } from "node:module";
import { fileURLToPath } from "node:url";
import { decodeText } from "../core/encoding.js";
import { codeOf, messageOf, UsageError } from "../core/errors.js";
import { readSmallFile } from "../core/files/small-file.js";
import { isObject, type Json, type JsonObject, parseJson } from "../core/json.js";
import { defaultAsRow } from "./defaults.js";
import { eventOf, mergedEvents } from "./event-types.js";
import { ANY_VALUE, ANY_VALUE_MARK, type Field, type RecordType, type Type, unionOf } from "./type.js";

const PRIMITIVES = ["null", "boolean", "int", "long", "float", "double", "string", "bytes"] as const;
const MAX_PRECISION = 76;
const DIGITS = { millis: 3, micros: 6, nanos: 9 } as const;

/** A record schema in the package's schemas folder. */
export function bundledPath(name: string): string {
  return fileURLToPath(new URL(`../../schemas/${name}.avsc`, import.meta.url));
}

export function bundledSchema(name: string): RecordType {
  return recordFrom(parseJson(readFileSync(bundledPath(name), "utf8")));
}

export function readSchema(path: string): RecordType {
  return readingSchema(path, parseSchema);
}

/** Parses a file, and names it in any error. */
export function readingSchema(path: string, parse: (text: string) => RecordType): RecordType {
  try {
    return parse(decodeText(readSmallFile(path)));
  } catch (error) {
    throw new UsageError(
      `cannot use the schema ${path}: ${codeOf(error) === "ENOENT" ? "no such file" : messageOf(error)}`,
      { cause: error },
    );
  }
}

export function parseSchema(text: string): RecordType {
  return asRecord(parseType(text, []));
}

/** A topic's schema may also be a union of event types. */
export function parseTopicSchema(text: string, references: string[] = []): RecordType {
  const type = parseType(text, references);
  return type.branches?.some(eventOf) ? mergedEvents(type.branches) : asRecord(type);
}

/** avsc validates the schema first. `references` are the schemas that it refers to by name. */
function parseType(text: string, references: string[]): Type {
  const avsc = createRequire(import.meta.url)("avsc") as typeof import("avsc");
  const registry = {};
  const named = new Map<string, Type | undefined>();
  for (const one of [...references, text]) avsc.Type.forSchema(JSON.parse(one, withoutDefaults), { registry });
  for (const one of references) resolve(parseJson(one), "", named);
  return resolve(parseJson(text), "", named);
}

/** avsc refuses defaults that other libraries write: a large long, or one for a union's second branch. */
function withoutDefaults(this: JsonObject, key: string, value: unknown): unknown {
  return key === "default" && this.type !== "enum" ? undefined : value;
}

/** For a schema that is known to be valid. */
export function recordFrom(schema: Json): RecordType {
  return asRecord(resolve(schema, "", new Map()));
}

function asRecord(type: Type): RecordType {
  if (type.kind !== "record" || type.branches) throw new Error("it must be a record with fields");
  return type;
}

/** `named` holds undefined for a record that is still being read. */
function resolve(schema: Json | undefined, namespace: string, named: Map<string, Type | undefined>): Type {
  if (Array.isArray(schema)) return unionOf(schema.map((branch) => resolve(branch, namespace, named)));
  if (!isObject(schema)) {
    const primitive = PRIMITIVES.find((kind) => kind === schema);
    if (primitive) return { kind: primitive };
    const name = named.has(`${namespace}.${schema}`) ? `${namespace}.${schema}` : String(schema).replace(/^\./, "");
    return named.get(name) ?? { kind: "json", anyOf: () => [named.get(name) as Type] };
  }
  if (schema.type === "array") return { kind: "array", of: resolve(schema.items, namespace, named) };
  if (schema.type === "map") return { kind: "map", of: resolve(schema.values, namespace, named) };
  if (!["record", "error", "enum", "fixed"].includes(schema.type as string))
    return logical(resolve(schema.type, namespace, named), schema);

  const space = String(schema.namespace ?? namespace);
  const name = String(schema.name).includes(".") || !space ? String(schema.name) : `${space}.${schema.name}`;
  named.set(name, undefined);
  const field = (written: JsonObject): Field => {
    if (written.name === "__proto__") throw new Error('a field cannot be named "__proto__"');
    // Schemas in the wild often put logicalType on the field instead of on its type.
    const type = logical(resolve(written.type, name.replace(/\.?[^.]*$/, ""), named), written);
    const fallback = written.default === undefined ? undefined : defaultAsRow(type, written.default, written.name);
    return { name: String(written.name), type, aliases: (written.aliases ?? []) as string[], default: fallback };
  };
  let type: Type;
  if (schema.type === "enum") {
    type = { kind: "enum", name, symbols: schema.symbols as string[], fallback: schema.default as string | undefined };
  } else if (schema.type === "fixed") {
    type = logical({ kind: "bytes", name, size: Number(schema.size) }, schema);
  } else {
    const record: Type = { kind: "record", name, fields: (schema.fields as JsonObject[]).map(field) };
    type = record.fields.length > 0 ? record : { kind: "json", anyOf: () => [record] };
  }
  named.set(name, type);
  return type;
}

/** As the specification says, a logical type that is unknown or does not suit its base is ignored. */
function logical(base: Type, written: JsonObject): Type {
  const { logicalType, precision, scale = 0 } = written;
  if (logicalType === undefined) return base;
  if (base.branches) return unionOf(base.branches.map((branch) => logical(branch, written)));
  const [, local, unit] = /^(local-)?timestamp-(millis|micros|nanos)$/.exec(String(logicalType)) ?? [];
  if (unit && base.kind === "long")
    return { kind: "timestamp", digits: DIGITS[unit as keyof typeof DIGITS], local: !!local };
  switch (`${base.kind} ${logicalType}`) {
    case `string ${ANY_VALUE_MARK}`:
      return ANY_VALUE;
    case "string uuid":
      return { kind: "uuid" };
    case "bytes uuid":
      return base.size === 16 ? { ...base, kind: "uuid" } : base;
    case "int date":
      return { kind: "date" };
    case "int time-millis":
    case "long time-micros":
      return { ...base, time: logicalType as Type["time"] };
    case "bytes decimal":
      if (Number(precision) >= 1 && Number(precision) <= MAX_PRECISION && Number(scale) <= Number(precision)) {
        return { ...base, kind: "decimal", precision: Number(precision), scale: Number(scale) };
      }
      throw new Error(`a decimal needs a precision from 1 to ${MAX_PRECISION}, and a scale no larger`);
    default:
      return base;
  }
}
