import { RowError } from "../core/errors.js";
import { fieldReader, isObject, type Json, type JsonObject, MAX_DEPTH, printJson } from "../core/json.js";
import { date, decimal, integer, real, timestamp } from "./scalars.js";
import type { Field, Type } from "./schema.js";

const UUID = /^[\da-f]{8}(-[\da-f]{4}){3}-[\da-f]{12}$/i;
const BASE64 = /^[\w+/-]*={0,2}$/;

/** The typed columns of one response. */
export interface Columns {
  /** As they are named in the sink. */
  fields: Field[];
  /** Throws a RowError that names the field which does not fit. */
  read(response: Json): JsonObject;
}

/** A list is read as `{"items": list}`, since a schema is a record. */
export function responseColumns(fields: Field[], path: string | undefined, prefix: string): Columns {
  const find = path ? fieldReader(path) : (response: Json) => response;
  return {
    fields: fields.map((field) => ({ ...field, name: prefix + field.name })),
    read(response) {
      const found = find(response);
      if (found === undefined) throw new RowError("response", `the response has no "${path}"`);
      const values = fit({ kind: "record", fields }, Array.isArray(found) ? { items: found } : found, []) as JsonObject;
      return prefix
        ? Object.fromEntries(Object.entries(values).map(([name, value]) => [prefix + name, value]))
        : values;
    },
  };
}

/** Reads ordinary JSON, not Avro's own encoding of unions. Fields that the schema lacks are passed over. */
function fit(type: Type, value: Json | undefined, at: (string | number)[]): Json {
  if (at.length > MAX_DEPTH) throw new RowError("response", `the response nests deeper than ${MAX_DEPTH} levels`);
  if (type.kind === "optional") return value === undefined || value === null ? null : fit(type.of, value, at);
  const fitted = value === undefined ? undefined : convert(type, value, at);
  if (fitted !== undefined) return fitted;
  const place = at.length > 0 ? `the field "${at.join(".")}"` : "the response";
  if (value === undefined) throw new RowError("response", `${place} is missing`);
  // Long text is not quoted: cutting it short could leave part of a secret that is then not recognised.
  const given = printJson(value);
  throw new RowError("response", `${place} must be ${describe(type)}${given.length <= 60 ? `, and is ${given}` : ""}`);
}

function convert(type: Type, value: Json, at: (string | number)[]): Json | undefined {
  const text = (pattern: RegExp): string | undefined =>
    typeof value === "string" && pattern.test(value) ? value : undefined;
  switch (type.kind) {
    case "null":
      return value === null ? null : undefined;
    case "boolean":
      return typeof value === "boolean" ? value : undefined;
    case "int":
    case "long":
      return integer(value, type.kind === "int" ? 32 : 64);
    case "float":
    case "double":
      return real(value, type.kind === "float" ? 32 : 64);
    case "string":
      return typeof value === "string" ? value.toWellFormed() : undefined;
    case "bytes":
      return text(BASE64);
    case "uuid":
      return text(UUID);
    case "date":
      return date(value);
    case "timestamp":
      return timestamp(value, type.digits);
    case "decimal":
      return decimal(value, type.precision, type.scale);
    case "enum":
      return typeof value !== "string" ? undefined : type.symbols.includes(value) ? value : type.fallback;
    case "array":
      return Array.isArray(value) ? value.map((item, index) => fit(type.of, item, [...at, index])) : undefined;
    case "map":
      if (!isObject(value)) return undefined;
      return Object.fromEntries(
        Object.entries(value).map(([key, item]) => [key.toWellFormed(), fit(type.of, item, [...at, key])]),
      );
    case "record":
      if (!isObject(value)) return undefined;
      return Object.fromEntries(
        type.fields.map((field) => [field.name, fit(field.type, memberOf(value, field), [...at, field.name])]),
      );
    case "json":
      return type.anyOf().some((branch) => fits(branch, value, at)) ? printJson(value) : undefined;
    case "optional":
      return fit(type, value, at);
  }
}

function memberOf(record: JsonObject, field: Field): Json | undefined {
  const name = [field.name, ...field.aliases].find((candidate) => Object.hasOwn(record, candidate));
  return name === undefined ? field.default : record[name];
}

function fits(type: Type, value: Json, at: (string | number)[]): boolean {
  try {
    fit(type, value, at);
    return true;
  } catch {
    return false;
  }
}

function describe(type: Type): string {
  if (type.kind === "enum") return `one of ${type.symbols.join(", ")}`;
  if (type.kind === "decimal") return `a decimal of ${type.precision} digits, ${type.scale} of them after the point`;
  if (type.kind === "json") return type.anyOf().map(describe).join(" or ");
  if (type.kind === "bytes") return "base64 text";
  if (type.kind === "date" || type.kind === "timestamp") return `a ${type.kind} from 1900 to 2299`;
  return `${/^[aio]/.test(type.kind) ? "an" : "a"} ${type.kind}`;
}
