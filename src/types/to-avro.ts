import { messageOf, UsageError } from "../core/errors.js";
import { type Json, type JsonObject, printJson } from "../core/json.js";
import { defaultAsWritten, suits } from "./defaults.js";
import { parseSchema } from "./schema.js";
import { ANY_VALUE_MARK, type Field, TIME_UNITS, type Type } from "./type.js";

/** A Parquet file's columns may have names that Avro does not allow. */
export function checkNames(type: Type): void {
  try {
    parseSchema(printJson(toAvro(type)));
  } catch (error) {
    throw new UsageError(`these rows cannot be written as Avro: ${messageOf(error)}`);
  }
}

/** The type as an Avro schema, with logical types where the specification puts them. */
export function toAvro(root: Type): Json {
  const names = new Map<Type, string>();

  /** Two schemas that go into one record may use a name for different types. */
  function named(type: Type, definition: () => JsonObject): Json {
    const known = names.get(type);
    if (known) return known;
    const wanted = type.name ?? "Record";
    const taken = new Set(names.values());
    let name = wanted;
    for (let number = 2; taken.has(name); number++) name = `${wanted}${number}`;
    names.set(type, name);
    return { name, ...(name.includes(".") ? {} : { namespace: "" }), ...definition() };
  }

  function binary(type: Type, logical: JsonObject = {}): Json {
    const { size } = type;
    if (size !== undefined) return named(type, () => ({ type: "fixed", size, ...logical }));
    return logical.logicalType ? { type: "bytes", ...logical } : "bytes";
  }

  function field({ name, type, aliases, default: fallback }: Field): Json {
    const written: JsonObject = { name, type: convert(type), ...(aliases.length > 0 && { aliases }) };
    const value = fallback === undefined ? undefined : defaultAsWritten(type, fallback);
    // Many readers take a union's default only for its first branch.
    return value !== undefined && suits(type.branches?.[0] ?? type, value) ? { ...written, default: value } : written;
  }

  function convert(type: Type): Json {
    if (type.branches) return type.branches.map(convert);
    switch (type.kind) {
      case "string":
        return type.isAnyValue ? { type: "string", logicalType: ANY_VALUE_MARK } : "string";
      case "bytes":
        return binary(type);
      case "uuid":
        return type.size ? binary(type, { logicalType: "uuid" }) : { type: "string", logicalType: "uuid" };
      case "date":
        return { type: "int", logicalType: "date" };
      case "timestamp":
        return { type: "long", logicalType: `${type.local ? "local-" : ""}timestamp-${TIME_UNITS[type.digits]}` };
      case "decimal":
        return binary(type, { logicalType: "decimal", precision: type.precision, scale: type.scale });
      case "enum": {
        const { symbols, fallback } = type;
        return named(type, () => ({ type: "enum", symbols, ...(fallback && { default: fallback }) }));
      }
      case "array":
        return { type: "array", items: convert(type.of) };
      case "map":
        return { type: "map", values: convert(type.of) };
      case "record":
        return named(type, () => ({ type: "record", fields: type.fields.map(field) }));
      case "json":
        return convert(type.anyOf()[0] as Type);
      default:
        return type.time ? { type: type.kind, logicalType: type.time } : type.kind;
    }
  }

  return convert(root);
}
