import type { AvroType } from "./schema.js";

const PRIMITIVES: Record<string, string> = { boolean: "Bool", int: "Int32", long: "Int64", string: "String" };

export function clickhouseType(type: AvroType): string {
  if (typeof type === "string") return PRIMITIVES[type] ?? unsupported(type);
  if (Array.isArray(type)) {
    const [only, ...others] = type.filter((branch) => branch !== "null");
    return only && others.length === 0 ? `Nullable(${clickhouseType(only)})` : unsupported(type);
  }
  return type.type === "map" ? `Map(String, ${clickhouseType(type.values)})` : "DateTime64(3, 'UTC')";
}

function unsupported(type: AvroType): never {
  throw new Error(`no ClickHouse type for the Avro type ${JSON.stringify(type)}`);
}
