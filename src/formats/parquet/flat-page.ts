// The content of a version 1 data page of a column that is not nested, in the plain encoding.

import type { SchemaElement } from "hyparquet";
import { AvroInput } from "../avro/input.js";
import { AvroOutput } from "../avro/output.js";
import type { FlatColumn } from "./flat-column.js";

export function flatPage(element: SchemaElement, { present, plain }: FlatColumn): Buffer {
  const values = element.type === "BOOLEAN" ? packedBits(plain) : plain;
  return element.repetition_type === "OPTIONAL" ? Buffer.concat([definitionLevels(present), values]) : values;
}

/** The inverse of `flatPage`. Other writers' pages may have runs that this cannot read. */
export function columnOfPage(element: SchemaElement, page: Buffer, rows: number): FlatColumn {
  const input = new AvroInput(page);
  let present: Uint8Array = Buffer.alloc(rows, 1);
  if (element.repetition_type === "OPTIONAL") {
    input.advance(4);
    const length = -input.int() - 1;
    if (length !== Math.ceil(rows / 8)) throw new Error(`a page of the column "${element.name}" has other levels`);
    present = unpackedBits(input.bytes(length), rows);
  }
  const values = page.subarray(input.position);
  if (element.type !== "BOOLEAN") return { present, plain: values };
  return { present, plain: unpackedBits(values, countPresent(present)) };
}

export function countPresent(present: Uint8Array): number {
  let count = 0;
  for (let at = 0; at < present.length; at++) count += present[at] as number;
  return count;
}

/** A length, then one bit-packed run. */
function definitionLevels(present: Uint8Array): Buffer {
  const bits = packedBits(present);
  const output = new AvroOutput();
  // The run's head is its number of bytes, doubled, plus one, which is how Avro writes a negative number.
  output.long(-bits.length - 1);
  output.fixed(bits);
  const length = Buffer.alloc(4);
  length.writeUInt32LE(output.length);
  return Buffer.concat([length, output.take()]);
}

function packedBits(flags: Uint8Array): Buffer {
  const bytes = Buffer.alloc(Math.ceil(flags.length / 8));
  for (let at = 0; at < flags.length; at++)
    if (flags[at]) bytes[at >> 3] = (bytes[at >> 3] as number) | (1 << (at & 7));
  return bytes;
}

function unpackedBits(bytes: Buffer, count: number): Buffer {
  const flags = Buffer.allocUnsafe(count);
  for (let at = 0; at < count; at++) flags[at] = ((bytes[at >> 3] as number) >> (at & 7)) & 1;
  return flags;
}
