// A topic may have several event types. Its columns are then the fields of all of them, and the name of the type.

import { incompatibility } from "./evolution.js";
import { ANY_VALUE, type Field, type RecordType, recordOf, type Type, unionOf, withoutNull } from "./type.js";

/** The field that holds the name of a row's event type. */
export const TYPE_FIELD = "_type";

/** The record that a branch of a union is, if any. One with no fields is known as JSON text elsewhere. */
export function eventOf(branch: Type): RecordType | undefined {
  const type = branch.kind === "json" ? branch.anyOf()[0] : branch;
  return type?.kind === "record" ? type : undefined;
}

/** `events` are the branches of a union, in their order. */
export function mergedEvents(events: Type[]): RecordType {
  const named = recordOf([{ name: TYPE_FIELD, type: { kind: "string" }, aliases: [], default: undefined }]);
  return { ...mergedRecords([named, ...events.flatMap((branch) => eventOf(branch) ?? [])], "Event"), events };
}

/** No field keeps its default, which would be filled into the rows of the other types. */
function mergedRecords(records: RecordType[], name: string | undefined): RecordType {
  const fields = new Map<string, Field>();
  for (const field of records.flatMap((record) => record.fields)) {
    const earlier = fields.get(field.name);
    const type = optional(earlier ? commonType(earlier.type, field.type) : field.type);
    const aliases = [...new Set([...(earlier?.aliases ?? []), ...field.aliases])];
    fields.set(field.name, { name: field.name, type, aliases, default: undefined });
  }
  return recordOf([...fields.values()], name);
}

function optional(type: Type): Type {
  if (type.kind === "optional" || type.kind === "null") return type;
  return unionOf([{ kind: "null" }, ...(type.branches ?? [type])]);
}

/** A type that holds the values of both. */
function commonType(first: Type, second: Type): Type {
  const [a, b] = [withoutNull(first), withoutNull(second)];
  let type = ANY_VALUE;
  if (a.kind === "null" || b.kind === "null") return optional(a.kind === "null" ? second : first);
  if (a.kind === "record" && b.kind === "record")
    type = a.name === b.name && holds(a, b) && a.fields.length === b.fields.length ? a : mergedRecords([a, b], a.name);
  else if ((a.kind === "array" || a.kind === "map") && b.kind === a.kind)
    type = { kind: a.kind, of: commonType(a.of, b.of) };
  else if (a.isAnyValue || b.isAnyValue) type = ANY_VALUE;
  else if (a.kind === "enum" && b.kind === "enum") type = { ...a, symbols: [...new Set([...a.symbols, ...b.symbols])] };
  else if (holds(a, b)) type = a;
  else if (holds(b, a)) type = b;
  return a === first && b === second ? type : optional(type);
}

function holds(wide: Type, narrow: Type): boolean {
  const fields = (type: Type): Field[] => [{ name: "", type, aliases: [], default: undefined }];
  return !incompatibility(fields(narrow), fields(wide));
}
