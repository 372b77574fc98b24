// Reads a data file as a table's schema has it: by field id, with types widened, and null for a column that the file lacks.

import { parquetSchema as fileSchema, type SchemaElement, type SchemaTree } from "hyparquet";
import { type FlatColumn, flatColumn, valuesOf } from "../../../formats/parquet/flat-column.js";
import { hasFlatPages, readFlatColumn } from "../../../formats/parquet/flat-read.js";
import { fieldOf, textRead } from "../../../formats/parquet/from-parquet.js";
import type { ParquetFile } from "../../../formats/parquet/read.js";
import { parquetSchema } from "../../../formats/parquet/to-parquet.js";
import { type Field, isFlat, recordOf, type Type, withoutNull } from "../../../types/type.js";
import { valueOfBytes } from "./values.js";

/** From a value that hyparquet has read, to the form that `parquetValue` gives. */
type Convert = (value: unknown) => unknown;

export function elementsOf(fields: Field[]): SchemaElement[] {
  return parquetSchema(recordOf(fields)).slice(1);
}

/** Yields the values of each field, one row group at a time. */
export async function* readValues(file: ParquetFile, fields: Field[]): AsyncGenerator<unknown[][]> {
  if (hasSameEncoding(file, fields)) {
    const elements = elementsOf(fields);
    for await (const columns of readFlat(file, fields))
      yield elements.map((element, at) => valuesOf(element, columns[at] as FlatColumn));
    return;
  }
  const nodes = nodesOf(fileSchema(file.footer), fields);
  const converts = fields.map(({ type }, at) => converterOf(nodes[at], type));
  const names = nodes.flatMap((node) => node?.element.name ?? []);
  const counts = file.footer.row_groups.map(({ num_rows }) => Number(num_rows)).filter((count) => count > 0);
  for await (const columns of names.length > 0 ? file.columns(names) : counts.map(() => [])) {
    const nulls = Array(counts.shift()).fill(null);
    yield nodes.map((node, at) => (node ? (columns.shift() as unknown[]).map(converts[at] as Convert) : nulls));
  }
}

/** As `readValues`, for fields with nothing nested. */
export async function* readFlat(file: ParquetFile, fields: Field[]): AsyncGenerator<FlatColumn[]> {
  const elements = elementsOf(fields);
  if (!hasSameEncoding(file, fields)) {
    for await (const columns of readValues(file, fields))
      yield elements.map((element, at) => flatColumn(element, columns[at] ?? []));
    return;
  }
  const nodes = nodesOf(fileSchema(file.footer), fields);
  for (const group of file.footer.row_groups) {
    const nulls = { present: new Uint8Array(Number(group.num_rows)), plain: Buffer.alloc(0) };
    yield await Promise.all(nodes.map((node) => (node ? readFlatColumn(file, group, node.element) : nulls)));
  }
}

/** Whether the file's pages hold the very bytes that rowcall would write for these fields. */
function hasSameEncoding(file: ParquetFile, fields: Field[]): boolean {
  if (!isFlat(recordOf(fields)) || !hasFlatPages(file)) return false;
  const nodes = nodesOf(fileSchema(file.footer), fields);
  return elementsOf(fields).every(({ type, type_length }, at) => {
    const own = nodes[at]?.element;
    return !own || (own.type === type && own.type_length === type_length);
  });
}

function nodesOf({ children }: SchemaTree, fields: Field[]): (SchemaTree | undefined)[] {
  return fields.map(({ type }) => children.find(({ element }) => element.field_id === withoutNull(type).fieldId));
}

function converterOf(node: SchemaTree | undefined, type: Type): Convert {
  if (!node) return () => null;
  const convert = presentConverterOf(node, withoutNull(type));
  return (value) => (value === null || value === undefined ? null : convert(value));
}

function presentConverterOf(node: SchemaTree, to: Type): Convert {
  const members = node.children[0]?.children ?? [];
  switch (to.kind) {
    case "record": {
      const fields = nodesOf(node, to.fields).map((child, at) => {
        const { name, type } = to.fields[at] as Field;
        const convert = converterOf(child, type);
        return (value: unknown) => [name, convert(child && (value as Record<string, unknown>)[child.element.name])];
      });
      return (value) => Object.fromEntries(fields.map((field) => field(value)));
    }
    case "array": {
      const convert = converterOf(members[0] ?? node.children[0], to.of);
      return (value) => Array.from(value as unknown[], convert);
    }
    case "map": {
      const convert = converterOf(members[1], to.of);
      return (value) =>
        Object.entries(value as object).map(([key, member]) => ({ key: textRead(key), value: convert(member) }));
    }
    default:
      return scalarConverterOf(withoutNull(fieldOf(node).type), to);
  }
}

function scalarConverterOf(from: Type, to: Type): Convert {
  if (from.kind === "bytes") return (value) => valueOfBytes(to, Buffer.from(value as Uint8Array));
  if (from.kind === "string")
    return to.kind === "bytes"
      ? (value) => Buffer.from(textRead(value as string))
      : (value) => textRead(value as string);
  if (from.time === "time-millis" || (from.kind === "timestamp" && from.digits === 3))
    return (value) => BigInt(value as bigint) * 1000n;
  if (from.kind === "timestamp" && from.digits === 9)
    return (value) => ((value as bigint) - ((value as bigint) < 0n ? 999n : 0n)) / 1000n;
  if (to.kind !== "long" && to.kind !== "decimal") return (value) => value;
  return (value) => (value instanceof Uint8Array ? valueOfBytes(to, Buffer.from(value)) : BigInt(value as bigint));
}
