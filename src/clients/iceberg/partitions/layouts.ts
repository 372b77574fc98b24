// How rows are held while they move from file to file: as bytes where the schema is flat, and otherwise as objects.

import { deserialize, serialize } from "node:v8";
import type { SchemaElement } from "hyparquet";
import { type FlatColumn, joinColumns, offsetsOf, valuesOf } from "../../../formats/parquet/flat-column.js";
import type { ParquetFile } from "../../../formats/parquet/read.js";
import { type Field, isFlat, type RecordType } from "../../../types/type.js";
import type { DataFile } from "../data-file.js";
import { elementsOf, readFlat, readValues } from "../files/read-columns.js";

/** Up to this length, a loop is quicker than a call into Node. */
const SHORT_VALUE = 64;

/** One row group of a file. */
export interface Rows {
  count: number;
  /** The values of the schema's field at this place. */
  valuesOf(at: number): unknown[];
  /** Encodes each list of rows as a segment. */
  segments(lists: number[][]): Buffer[];
}

export interface Layout {
  /** About how many bytes of segments to add to a file at once. */
  batchBytes: number;
  read(file: ParquetFile): AsyncGenerator<Rows>;
  add(segments: Buffer[], output: DataFile): Promise<void>;
}

export function layoutOf(schema: RecordType): Layout {
  return isFlat(schema) ? flatLayout(schema.fields) : nestedLayout(schema.fields);
}

function nestedLayout(fields: Field[]): Layout {
  return {
    batchBytes: 8 << 20,
    async *read(file) {
      for await (const columns of readValues(file, fields))
        yield {
          count: columns[0]?.length ?? 0,
          valuesOf: (at) => columns[at] ?? [],
          segments: (lists) => lists.map((rows) => serialize(columns.map((values) => rows.map((row) => values[row])))),
        };
    },
    add(segments, output) {
      const parts = segments.map((segment) => deserialize(segment) as unknown[][]);
      return output.add(fields.map((_, at) => parts.flatMap((columns) => columns[at] ?? [])));
    },
  };
}

/** A segment is its number of rows, and then for each column the length of `plain`, `present` and `plain`. */
function flatLayout(fields: Field[]): Layout {
  const elements = elementsOf(fields);
  return {
    batchBytes: 1 << 20,
    async *read(file) {
      for await (const columns of readFlat(file, fields))
        yield {
          count: columns[0]?.present.length ?? 0,
          valuesOf: (at) => valuesOf(elements[at] as SchemaElement, columns[at] as FlatColumn),
          segments: (lists) => flatSegments(elements, columns, lists),
        };
    },
    add(segments, output) {
      const parts = elements.map((): FlatColumn[] => []);
      for (const segment of segments) {
        const rows = segment.readUInt32LE(0);
        let at = 4;
        for (const own of parts) {
          const start = at + 4 + rows;
          const end = start + segment.readUInt32LE(at);
          own.push({ present: segment.subarray(at + 4, start), plain: segment.subarray(start, end) });
          at = end;
        }
      }
      return output.addFlat(parts.map(joinColumns));
    },
  };
}

function flatSegments(elements: SchemaElement[], columns: FlatColumn[], lists: number[][]): Buffer[] {
  // The lists pick rows from all over a column, which is quick only while that column stays in the processor's cache.
  const pieces = columns.map((column, at) => {
    const offsets = offsetsOf(elements[at] as SchemaElement, column);
    const all = Buffer.allocUnsafe(4 * lists.length + column.present.length + column.plain.length);
    let end = 0;
    return lists.map((rows) => {
      const start = end;
      end = copyRows(column, offsets, rows, all, start);
      return all.subarray(start, end);
    });
  });
  return lists.map((rows, at) => {
    const head = Buffer.allocUnsafe(4);
    head.writeUInt32LE(rows.length);
    return Buffer.concat([head, ...pieces.map((own) => own[at] as Buffer)]);
  });
}

/** Returns where the copy ends. */
function copyRows(column: FlatColumn, offsets: Uint32Array, rows: number[], target: Buffer, start: number): number {
  const { present, plain } = column;
  const values = start + 4 + rows.length;
  const [source, output] = [viewOf(plain), viewOf(target)];
  let end = values;
  for (let at = 0; at < rows.length; at++) {
    const row = rows[at] as number;
    const to = offsets[row + 1] as number;
    let from = offsets[row] as number;
    target[start + 4 + at] = present[row] as number;
    if (to - from > SHORT_VALUE) {
      end += plain.copy(target, end, from, to);
      continue;
    }
    for (; from + 4 <= to; from += 4, end += 4) output.setInt32(end, source.getInt32(from, true), true);
    while (from < to) output.setUint8(end++, source.getUint8(from++));
  }
  target.writeUInt32LE(end - values, start);
  return end;
}

function viewOf({ buffer, byteOffset, length }: Buffer): DataView {
  return new DataView(buffer, byteOffset, length);
}
