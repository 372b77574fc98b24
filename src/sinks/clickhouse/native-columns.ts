import { daysOf } from "../../avro/calendar.js";
import { realOf, scaledOf, unitsOf } from "../../avro/scalars.js";
import type { Type } from "../../avro/type.js";
import { type Json, type JsonObject, textOf } from "../../core/json.js";
import type { Runs } from "./native-runs.js";

type Values = (Json | undefined)[];

/** Writes one column, as runs of bytes. Where its type cannot be null, a null becomes the type's zero. */
type ColumnWriter = (values: Values, runs: Runs) => void;
type Put = (view: DataView, at: number, value: Json) => void;

const TEXT: Type = { kind: "string" };
/** Where each byte's two digits stand in a UUID's text. Each half goes with its lowest byte first. */
const UUID_DIGITS = [16, 14, 11, 9, 6, 4, 2, 0, 34, 32, 30, 28, 26, 24, 21, 19];

/** For the type that `clickhouseType` names, and values that `fit` has given. */
export function columnWriter(type: Type, nullable = false): ColumnWriter {
  switch (type.kind) {
    case "optional":
      return columnWriter(type.of, true);
    case "null":
      return columnWriter(TEXT, true);
    case "array":
      return listWriter(columnWriter(type.of));
    case "map":
      return mapWriter(columnWriter(type.of));
    case "record": {
      const members = type.fields.map(({ name, type }) => ({ name, write: columnWriter(type, nullable) }));
      return (records, runs) => {
        for (const { name, write } of members)
          write(
            records.map((record) => (record as JsonObject | null)?.[name]),
            runs,
          );
      };
    }
    default:
      return nullable ? nullableWriter(scalarWriter(type)) : scalarWriter(type);
  }
}

function scalarWriter(type: Type): ColumnWriter {
  switch (type.kind) {
    case "boolean":
      return fixedWriter(1, (view, at, value) => view.setUint8(at, value ? 1 : 0));
    case "int":
      return fixedWriter(4, (view, at, value) => view.setInt32(at, value as number, true));
    case "long":
      return fixedWriter(8, (view, at, value) =>
        putLong(view, at, typeof value === "number" ? value : BigInt(String(value))),
      );
    case "float":
      return fixedWriter(4, (view, at, value) => view.setFloat32(at, realOf(value), true));
    case "double":
      return fixedWriter(8, (view, at, value) => view.setFloat64(at, realOf(value), true));
    case "date":
      return fixedWriter(4, (view, at, value) => view.setInt32(at, daysOf(value as string), true));
    case "timestamp":
      return fixedWriter(8, (view, at, value) => putLong(view, at, unitsOf(value as string | number, type.digits)));
    case "decimal":
      return decimalWriter(type.precision, type.scale);
    case "uuid":
      return fixedWriter(16, putUuid);
    default:
      return writeTexts;
  }
}

function fixedWriter(size: number, put: Put): ColumnWriter {
  return (values, runs) => {
    const start = runs.zeros(size * values.length);
    const { view } = runs;
    for (let row = 0; row < values.length; row++) {
      const value = values[row] ?? null;
      if (value !== null) put(view, start + row * size, value);
    }
  };
}

function putLong(view: DataView, at: number, value: number | bigint): void {
  if (typeof value === "bigint") {
    view.setBigInt64(at, value, true);
  } else {
    view.setUint32(at, value >>> 0, true);
    view.setInt32(at + 4, Math.floor(value / 2 ** 32), true);
  }
}

function putUuid(view: DataView, at: number, value: Json): void {
  for (let byte = 0; byte < 16; byte++) {
    const place = UUID_DIGITS[byte] as number;
    const high = (value as string).charCodeAt(place);
    const low = (value as string).charCodeAt(place + 1);
    view.setUint8(at + byte, (hexValue(high) << 4) | hexValue(low));
  }
}

function hexValue(code: number): number {
  return (code & 15) + 9 * (code >> 6);
}

function decimalWriter(precision: number, scale: number): ColumnWriter {
  const size = precision <= 9 ? 4 : precision <= 18 ? 8 : precision <= 38 ? 16 : 32;
  return fixedWriter(size, (view, at, value) => {
    let rest = scaledOf(value, scale) as bigint;
    for (let word = at; word < at + size; word += 4, rest >>= 32n)
      view.setUint32(word, Number(BigInt.asUintN(32, rest)), true);
  });
}

function writeTexts(values: Values, runs: Runs): void {
  const isAllText = values.every((value) => typeof value === "string");
  runs.texts(isAllText ? values : values.map((value) => (value === null || value === undefined ? "" : textOf(value))));
}

function nullableWriter(write: ColumnWriter): ColumnWriter {
  return (values, runs) => {
    const start = runs.zeros(values.length);
    const { view } = runs;
    for (let row = 0; row < values.length; row++) if ((values[row] ?? null) === null) view.setUint8(start + row, 1);
    write(values, runs);
  };
}

function listWriter(write: ColumnWriter): ColumnWriter {
  return (lists, runs) => {
    const items: Values = [];
    runs.ends(
      lists.map((list) => {
        for (const item of (list ?? []) as Json[]) items.push(item);
        return items.length;
      }),
    );
    write(items, runs);
  };
}

function mapWriter(write: ColumnWriter): ColumnWriter {
  return (maps, runs) => {
    const keys: string[] = [];
    const members: Values = [];
    runs.ends(
      (maps as JsonObject[]).map((map) => {
        for (const key in map) {
          keys.push(key);
          members.push(map[key]);
        }
        return keys.length;
      }),
    );
    runs.texts(keys);
    write(members, runs);
  };
}
