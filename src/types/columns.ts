import { RowError } from "../core/errors.js";
import { fieldReader, type Json, type JsonObject, XmlElement } from "../core/json.js";
import { CoercionError } from "./coerce.js";
import { coerceKeepingExtremes } from "./extremes.js";
import { type Field, type RecordType, withoutNull } from "./type.js";
import { fromXml } from "./xml-values.js";

/** The typed columns of one row or one response. */
export interface Columns {
  /** With the names that the sink uses. */
  fields: Field[];
  /** Throws a RowError that names the field which does not fit. */
  read(value: Json): JsonObject;
}

/** With `isStored`, the values come from a database or a typed file, so a day such as 02-30 is no typing mistake. */
export function typedColumns(
  schema: RecordType,
  prefix: string,
  of: "row" | "response",
  isStored = false,
): Columns & { named(coerced: JsonObject): JsonObject } {
  const named = (values: JsonObject): JsonObject =>
    prefix ? Object.fromEntries(Object.entries(values).map(([name, member]) => [prefix + name, member])) : values;
  return {
    named,
    fields: schema.fields.map((field) => ({
      ...field,
      name: prefix + field.name,
      aliases: field.aliases.map((alias) => prefix + alias),
    })),
    read(value) {
      try {
        return named(coerceKeepingExtremes(schema, value, isStored) as JsonObject);
      } catch (error) {
        if (!(error instanceof CoercionError)) throw error;
        throw new RowError(of === "row" ? "decode" : "response", error.explain(`the ${of}`));
      }
    },
  };
}

/** A list is read as `{"items": list}`, since a schema is a record. */
export function responseColumns(schema: RecordType, path: string | undefined, prefix: string): Columns {
  const find = path ? fieldReader(path) : (response: Json) => response;
  const { fields, read } = typedColumns(schema, prefix, "response");
  const wantsList = schema.fields.some(({ name, type }) => name === "items" && withoutNull(type).kind === "array");
  const inXml = (response: Json): Json | undefined => {
    const found = find(response);
    // With no path, the record is the root element, unless the schema names that.
    const [root, ...others] = !path && found instanceof XmlElement ? Object.entries(found) : [];
    if (root?.[1] instanceof XmlElement && others.length === 0 && !schema.fields.some(({ name }) => name === root[0]))
      return fromXml(schema, root[1]);
    const isList =
      Array.isArray(found) ||
      (wantsList && schema.fields.length === 1 && !!path && !(found instanceof XmlElement && "items" in found));
    return fromXml(schema, isList ? { items: found === undefined ? [] : found } : found);
  };
  return {
    fields,
    read(response) {
      const isXml = (Array.isArray(response) ? response[0] : response) instanceof XmlElement;
      const found = isXml ? inXml(response) : find(response);
      if (found === undefined) throw new RowError("response", `the response has no "${path}"`);
      return read(Array.isArray(found) ? { items: found } : found);
    },
  };
}
