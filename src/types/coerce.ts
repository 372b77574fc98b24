import { isObject, type Json, type JsonObject, MAX_DEPTH, printJson } from "../core/json.js";
import { date, decimal, integer, real, timestamp } from "./scalars.js";
import type { Field, Type } from "./type.js";

export const UUID = /^[\da-f]{8}(-[\da-f]{4}){3}-[\da-f]{12}$/i;
const BASE64 = /^[\w+/-]*={0,2}$/;

/** A value does not match its type. `path` leads to the field, and is empty for the value itself. */
export class CoercionError extends Error {
  readonly path: (string | number)[] = [];

  /** `whole` names the top-level value, such as "the row". */
  explain(whole: string): string {
    return `${this.path.length > 0 ? `the field "${this.path.slice(0, 20).join(".")}"` : whole} ${this.message}`;
  }
}

/** Gives what stands for a value that its type refuses, or undefined to refuse it after all. */
type Rescue = (type: Type, value: Json) => Json | undefined;

/**
 * Converts a value to the canonical form that every sink takes, or throws a CoercionError. Takes ordinary JSON, not
 * Avro's encoding of unions, and ignores fields that the schema lacks.
 */
export function coerce(type: Type, value: Json | undefined, depth = 0, rescue?: Rescue): Json {
  if (depth > MAX_DEPTH) throw new CoercionError(`nests deeper than ${MAX_DEPTH} levels`);
  if (type.kind === "optional")
    return value === undefined || value === null ? null : coerce(type.of, value, depth, rescue);
  if (value === undefined) throw new CoercionError("is missing");
  const coerced = convert(type, value, depth, rescue);
  if (coerced !== undefined) return coerced;
  const rescued = rescue?.(type, value);
  if (rescued !== undefined) return rescued;
  // Long text is not quoted: cutting it short could leave part of a secret that is then not recognised.
  const given = printJson(value);
  throw new CoercionError(`must be ${describeType(type)}${given.length <= 60 ? `, and is ${given}` : ""}`);
}

function coerceMember(key: string | number, type: Type, value: Json | undefined, depth: number, rescue?: Rescue): Json {
  try {
    return coerce(type, value, depth + 1, rescue);
  } catch (error) {
    if (error instanceof CoercionError) error.path.unshift(key);
    throw error;
  }
}

function convert(type: Type, value: Json, depth: number, rescue?: Rescue): Json | undefined {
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
      if (typeof value === "string") return value.toWellFormed();
      return type.isAnyValue && printJson(value);
    case "bytes":
      return typeof value === "string" ? base64(value, type.size) : undefined;
    case "uuid":
      return typeof value === "string" && UUID.test(value) ? value.toLowerCase() : undefined;
    case "date":
      return date(value);
    case "timestamp":
      return timestamp(value, type.digits);
    case "decimal":
      return decimal(value, type.precision, type.scale);
    case "enum":
      return typeof value !== "string" ? undefined : type.symbols.includes(value) ? value : type.fallback;
    case "array":
      if (!Array.isArray(value)) return undefined;
      return value.map((item, index) => coerceMember(index, type.of, item, depth, rescue));
    case "map":
      if (!isObject(value)) return undefined;
      return Object.fromEntries(
        Object.entries(value).map(([key, item]) => [
          key.toWellFormed(),
          coerceMember(key, type.of, item, depth, rescue),
        ]),
      );
    case "record": {
      if (!isObject(value)) return undefined;
      const record: JsonObject = {};
      for (const field of type.fields)
        record[field.name] = coerceMember(field.name, field.type, memberOf(value, field), depth, rescue);
      return record;
    }
    case "json":
      return type.anyOf().some((branch) => isCoercible(branch, value, depth)) ? printJson(value) : undefined;
    case "optional":
      return coerce(type, value, depth, rescue);
  }
}

function base64(text: string, size: number | undefined): string | undefined {
  return BASE64.test(text) && (size === undefined || Buffer.byteLength(text, "base64") === size) ? text : undefined;
}

/** Looks a field up by name, then by alias, and falls back to its default. */
export function memberOf(record: JsonObject, field: Field): Json | undefined {
  if (Object.hasOwn(record, field.name)) return record[field.name];
  const name = field.aliases.find((candidate) => Object.hasOwn(record, candidate));
  return name === undefined ? field.default : record[name];
}

export function isCoercible(type: Type, value: Json, depth = 0): boolean {
  try {
    coerce(type, value, depth);
    return true;
  } catch {
    return false;
  }
}

export function describeType(type: Type): string {
  if (type.kind === "enum") return `one of ${type.symbols.join(", ")}`;
  if (type.kind === "decimal") return `a decimal of ${type.precision} digits, ${type.scale} of them after the point`;
  if (type.kind === "json") return type.anyOf().map(describeType).join(" or ");
  if (type.kind === "bytes") return type.size === undefined ? "base64 text" : `${type.size} bytes as base64 text`;
  return `${/^[aio]/.test(type.kind) ? "an" : "a"} ${type.kind}`;
}
