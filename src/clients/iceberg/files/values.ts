// Single values of Iceberg's primitive types, in the form that `parquetValue` gives: their order, and their bytes in bounds.

import { bytesOfScaled, scaledOfBytes } from "../../../types/decimals.js";
import { uuidJson } from "../../../types/row-text.js";
import type { Type } from "../../../types/type.js";

/** For values of one type, `<` gives Iceberg's order, and equal values are one key of a Map. */
export type Sortable = number | bigint | string;

const HIGH_UNIT = /[\ud800-\uffff]/;
const HIGH_UNITS = /[\ud800-\uffff]/g;

export function sortable(value: unknown): Sortable {
  switch (typeof value) {
    case "number":
      return value;
    case "bigint": {
      const number = Number(value);
      return Number.isSafeInteger(number) ? number : value;
    }
    case "string":
      return HIGH_UNIT.test(value) ? value.replace(HIGH_UNITS, inCodePointOrder) : value;
    case "boolean":
      return Number(value);
    default:
      return (value as Buffer).toString("latin1");
  }
}

/** JavaScript compares UTF-16 units, which puts an emoji below U+FFFD. This moves the surrogates to the top. */
function inCodePointOrder(unit: string): string {
  const code = unit.charCodeAt(0);
  return String.fromCharCode(code < 0xe000 ? code + 0x2000 : code - 0x800);
}

/** Null comes first, and -0 before 0. */
export function compareValues(a: unknown, b: unknown): number {
  if (a === null || b === null) return Number(b === null) - Number(a === null);
  const [first, second] = [sortable(a), sortable(b)];
  return first < second ? -1 : first > second ? 1 : Number(Object.is(b, -0)) - Number(Object.is(a, -0));
}

/** The least and the greatest, or nothing if there are no values. */
export function extremesOf(values: unknown[]): [least?: unknown, greatest?: unknown] {
  let [least, greatest] = [values[0], values[0]];
  for (const value of values) {
    if (compareValues(value, least) < 0) least = value;
    if (compareValues(value, greatest) > 0) greatest = value;
  }
  return [least, greatest];
}

/** The specification's "binary single-value serialization". */
export function bytesOfValue({ kind }: Type, value: unknown): Buffer {
  switch (kind) {
    case "boolean":
      return Buffer.of(Number(value));
    case "int":
    case "date":
      return Buffer.from(Int32Array.of(Number(value)).buffer);
    case "long":
    case "timestamp":
      return Buffer.from(BigInt64Array.of(BigInt(value as bigint)).buffer);
    case "float":
      return Buffer.from(Float32Array.of(value as number).buffer);
    case "double":
      return Buffer.from(Float64Array.of(value as number).buffer);
    case "decimal":
      return bytesOfScaled(BigInt(value as bigint));
    case "uuid":
      return Buffer.from((value as string).replaceAll("-", ""), "hex");
    default:
      return Buffer.from(value as string);
  }
}

/** The bytes may be from before the column was widened, so their length decides. */
export function valueOfBytes({ kind }: Type, bytes: Buffer): unknown {
  switch (kind) {
    case "boolean":
      return bytes[0] !== 0;
    case "int":
    case "date":
    case "long":
    case "timestamp":
      return bytes.length === 4 ? bytes.readInt32LE() : bytes.readBigInt64LE();
    case "float":
    case "double":
      return bytes.length === 4 ? bytes.readFloatLE() : bytes.readDoubleLE();
    case "decimal":
      return scaledOfBytes(bytes);
    case "uuid":
      return uuidJson(bytes).slice(1, -1);
    case "string":
      return bytes.toString();
    default:
      return bytes;
  }
}

/** The first `length` code points of a text, or bytes of a binary value. */
export function prefixOf<Value extends string | Buffer>(value: Value, length: number): Value {
  if (typeof value !== "string") return value.subarray(0, length) as Value;
  if (value.length <= length) return value;
  const head = value.slice(0, length);
  return (HIGH_UNIT.test(head) ? [...value.slice(0, 2 * length)].slice(0, length).join("") : head) as Value;
}
