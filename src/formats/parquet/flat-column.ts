// A column that is not nested, as bytes. Rows can be moved between files in this form without becoming objects.

import type { SchemaElement } from "hyparquet";
import { bytesOfScaled, scaledOfBytes } from "../../types/decimals.js";
import { uuidJson } from "../../types/row-text.js";

export interface FlatColumn {
  /** One byte for each row: 1 for a value, and 0 for null. */
  present: Uint8Array;
  /** The values in Parquet's plain encoding, except that a boolean takes a whole byte. */
  plain: Buffer;
}

const WIDTHS: Record<string, number | undefined> = { BOOLEAN: 1, INT32: 4, INT64: 8, FLOAT: 4, DOUBLE: 8 };

/** The bytes of one value. 0 where each value begins with its length. */
export function widthOf({ type = "BYTE_ARRAY", type_length = 0 }: SchemaElement): number {
  return WIDTHS[type] ?? type_length;
}

/** Values are as `parquetValue` gives them. */
export function flatColumn(element: SchemaElement, values: unknown[]): FlatColumn {
  const present = new Uint8Array(values.length).fill(1);
  if (!values.includes(null)) return { present, plain: plainBytes(element, values) };
  for (let at = 0; at < values.length; at++) if (values[at] === null) present[at] = 0;
  const given = values.filter((value) => value !== null);
  return { present, plain: plainBytes(element, given) };
}

export function joinColumns(columns: FlatColumn[]): FlatColumn {
  return {
    present: Buffer.concat(columns.map(({ present }) => present)),
    plain: Buffer.concat(columns.map(({ plain }) => plain)),
  };
}

/** Where each row's value begins in `plain`, and last where the values end. A null takes no bytes. */
export function offsetsOf(element: SchemaElement, { present, plain }: FlatColumn): Uint32Array {
  const width = widthOf(element);
  const offsets = new Uint32Array(present.length + 1);
  let at = 0;
  for (let row = 0; row < present.length; row++) {
    if (present[row]) at += width || 4 + plain.readUInt32LE(at);
    offsets[row + 1] = at;
  }
  if (at !== plain.length) throw new Error(`the column "${element.name}" has ${plain.length} of ${at} bytes`);
  return offsets;
}

/** The inverse of `flatColumn`. */
export function valuesOf(element: SchemaElement, column: FlatColumn): unknown[] {
  const { present, plain } = column;
  const offsets = offsetsOf(element, column);
  const read = readerOf(element, plain);
  const values = new Array<unknown>(present.length);
  for (let row = 0; row < present.length; row++)
    values[row] = present[row] ? read(offsets[row] as number, offsets[row + 1] as number) : null;
  return values;
}

function readerOf({ type, logical_type }: SchemaElement, plain: Buffer): (start: number, end: number) => unknown {
  const view = new DataView(plain.buffer, plain.byteOffset, plain.length);
  const logical = logical_type?.type;
  switch (type) {
    case "BOOLEAN":
      return (at) => plain[at] === 1;
    case "INT32":
      return logical === "DECIMAL" ? (at) => BigInt(view.getInt32(at, true)) : (at) => view.getInt32(at, true);
    case "INT64":
      return (at) => view.getBigInt64(at, true);
    case "FLOAT":
      return (at) => view.getFloat32(at, true);
    case "DOUBLE":
      return (at) => view.getFloat64(at, true);
    case "BYTE_ARRAY":
      if (logical === "STRING") return (at, end) => plain.toString("utf8", at + 4, end);
      return (at, end) => Buffer.from(plain.subarray(at + 4, end));
    default:
      if (logical === "DECIMAL") return (at, end) => scaledOfBytes(plain.subarray(at, end));
      if (logical === "UUID") return (at, end) => uuidJson(plain.subarray(at, end)).slice(1, -1);
      return (at, end) => Buffer.from(plain.subarray(at, end));
  }
}

/** Typed arrays put the lowest byte first, as Parquet does, on every machine that rowcall supports. */
function plainBytes({ type, type_length }: SchemaElement, values: unknown[]): Buffer {
  switch (type) {
    case "BOOLEAN":
      return Buffer.from(values as number[]);
    case "INT32":
      return Buffer.from(
        new Int32Array(typeof values[0] === "bigint" ? values.map(Number) : (values as number[])).buffer,
      );
    case "INT64":
      return Buffer.from(new BigInt64Array(values as bigint[]).buffer);
    case "FLOAT":
      return Buffer.from(new Float32Array(values as number[]).buffer);
    case "DOUBLE":
      return Buffer.from(new Float64Array(values as number[]).buffer);
    case "BYTE_ARRAY":
      return byteArrays(values as (string | Buffer)[]);
    default:
      return Buffer.concat(values.map((value) => fixedBytes(value, type_length)));
  }
}

/** A decimal, a UUID, or bytes. */
function fixedBytes(value: unknown, size: number | undefined): Buffer {
  if (typeof value === "bigint") return bytesOfScaled(value, size);
  return typeof value === "string" ? Buffer.from(value.replaceAll("-", ""), "hex") : (value as Buffer);
}

function byteArrays(values: (string | Buffer)[]): Buffer {
  const bytes = Buffer.allocUnsafe(
    values.reduce((sum, value) => sum + 4 + value.length * (typeof value === "string" ? 3 : 1), 0),
  );
  let at = 0;
  for (const value of values) {
    const length = typeof value === "string" ? writeText(bytes, value, at + 4) : value.copy(bytes, at + 4);
    at = bytes.writeUInt32LE(length, at) + length;
  }
  return bytes.subarray(0, at);
}

/** For short ASCII, a loop is quicker than a call into Node. */
function writeText(bytes: Buffer, text: string, start: number): number {
  let length = 0;
  while (text.length <= 40 && length < text.length && text.charCodeAt(length) < 0x80)
    bytes[start + length] = text.charCodeAt(length++);
  return length === text.length ? length : bytes.write(text, start);
}
