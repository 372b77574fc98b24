import type { Json, JsonObject } from "../../core/json.js";
import { coerce } from "../../types/coerce.js";
import { realOf } from "../../types/scalars.js";
import { allowsNull, type Field, isContainer, type Type, withoutNull } from "../../types/type.js";

// ClickHouse cannot hold a null list, map or record. A hidden column lists the paths of such nulls, so that a result
// reads back exactly.

export const NULLS_COLUMN = "_nulls";

type Path = string[];
const NO_PATH: Path = [];

export function nullPaths(fields: Field[], columns: JsonObject): string[] {
  const found: string[] = [];
  const visit = (declared: Type, value: Json | undefined, parent: Path, key: string): void => {
    const type = withoutNull(declared);
    if (!isContainer(type)) return;
    const path = [...parent, key];
    if (value === null || value === undefined) found.push(JSON.stringify(path));
    else if (type.kind === "record")
      for (const field of type.fields) visit(field.type, (value as JsonObject)[field.name], path, field.name);
    else if ("of" in type) for (const [at, member] of Object.entries(value)) visit(type.of, member, path, at);
  };
  for (const { name, type } of fields) visit(type, columns[name], NO_PATH, name);
  return found;
}

/** Restores the inserted values from ClickHouse's JSON output. The hidden column, if any, is last in `values`. */
export function restored(fields: Field[], values: Json[]): Json[] {
  const nulls = (values[fields.length] ?? []) as string[];
  return fields.map(({ name, type }, at) => restore(type, values[at], nulls, NO_PATH, name));
}

function restore(declared: Type, value: Json | undefined, nulls: string[], parent: Path, key: string): Json {
  const type = withoutNull(declared);
  if (value === null || value === undefined) return null;
  if (type.kind === "enum") return type.symbols.includes(value as string) ? value : (type.fallback ?? null);
  if (type.kind === "long") return Number.isSafeInteger(Number(value)) ? Number(value) : value;
  if ((type.kind === "float" || type.kind === "double") && typeof value === "string") return String(realOf(value));
  if (type.kind !== "record" && type.kind !== "array" && type.kind !== "map") return value;
  const path = [...parent, key];
  if (nulls.length > 0 && nulls.includes(JSON.stringify(path))) return null;
  const members = value as JsonObject;
  if (type.kind !== "record") {
    if (type.of.kind !== "string")
      for (const at of Object.keys(members)) members[at] = restore(type.of, members[at], nulls, path, at);
    return members;
  }
  for (const field of type.fields) {
    const member = restore(field.type, members[field.name], nulls, path, field.name);
    // A row stored before this field was added has null here.
    const isLacking = member === null && !allowsNull(field.type);
    if (isLacking && field.default === undefined) return null;
    members[field.name] = isLacking ? coerce(field.type, field.default) : member;
  }
  return members;
}
