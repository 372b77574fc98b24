// The types that a .proto may import with no file, and with no reference in a registry.

import type { Json, JsonObject } from "../../core/json.js";
import { timeText } from "../../types/calendar.js";
import { decimalText, scaledOfBytes } from "../../types/decimals.js";
import { ANY_VALUE, type Type } from "../../types/type.js";
import { SCALARS } from "./scalars.js";

const WRAPPED = ["Double", "Float", "Int64", "UInt64", "Int32", "UInt32", "Bool", "String", "Bytes"];
const MAX_DECIMAL_DIGITS = 1000;

const numbered = (names: string): string =>
  names
    .split(" ")
    .map((name, number) => `${name} = ${number};`)
    .join(" ");

export const BUILT_IN_FILES = [
  `package google.protobuf;
  message Timestamp { int64 seconds = 1; int32 nanos = 2; }
  message Duration { int64 seconds = 1; int32 nanos = 2; }
  message Empty {}
  message Any { string type_url = 1; bytes value = 2; }
  message FieldMask { repeated string paths = 1; }
  message Struct { map<string, Value> fields = 1; }
  message ListValue { repeated Value values = 1; }
  enum NullValue { NULL_VALUE = 0; }
  message Value {
    oneof kind {
      NullValue null_value = 1; double number_value = 2; string string_value = 3; bool bool_value = 4;
      Struct struct_value = 5; ListValue list_value = 6;
    }
  }
  ${WRAPPED.map((name) => `message ${name}Value { ${name.toLowerCase()} value = 1; }`).join("\n")}`,
  `package google.type;
  message Date { int32 year = 1; int32 month = 2; int32 day = 3; }
  message TimeOfDay { int32 hours = 1; int32 minutes = 2; int32 seconds = 3; int32 nanos = 4; }
  message TimeZone { string id = 1; string version = 2; }
  message DateTime {
    int32 year = 1; int32 month = 2; int32 day = 3; int32 hours = 4; int32 minutes = 5; int32 seconds = 6; int32 nanos = 7;
    oneof time_offset { google.protobuf.Duration utc_offset = 8; TimeZone time_zone = 9; }
  }
  message Interval { google.protobuf.Timestamp start_time = 1; google.protobuf.Timestamp end_time = 2; }
  message Money { string currency_code = 1; int64 units = 2; int32 nanos = 3; }
  message Decimal { string value = 1; }
  message LatLng { double latitude = 1; double longitude = 2; }
  enum DayOfWeek { ${numbered("DAY_OF_WEEK_UNSPECIFIED MONDAY TUESDAY WEDNESDAY THURSDAY FRIDAY SATURDAY SUNDAY")} }`,
  "package confluent.type; message Decimal { bytes value = 1; uint32 precision = 2; int32 scale = 3; }",
].map((text) => `syntax = "proto3"; ${text}`);

/** A message that a row holds as one value. */
export interface Conversion {
  type: Type;
  convert(fields: JsonObject): Json;
}

/** Nanoseconds as 3, 6 or 9 digits, as in Protobuf's own JSON. */
function fraction(nanos: number): string {
  if (nanos % 1e6 === 0) return String(nanos / 1e6).padStart(3, "0");
  return nanos % 1000 === 0 ? String(nanos / 1000).padStart(6, "0") : String(nanos).padStart(9, "0");
}

function timestamp({ seconds, nanos }: JsonObject): Json {
  const whole = timeText(Number(seconds) * 1000, 3, "T");
  if (!whole || Number(nanos) < 0 || Number(nanos) >= 1e9) throw new Error("a Timestamp is out of range");
  return `${whole.slice(0, 20)}${fraction(nanos as number)}Z`;
}

function duration(fields: JsonObject): Json {
  const [seconds, nanos] = [Number(fields.seconds), Number(fields.nanos)];
  if (!Number.isSafeInteger(seconds) || Math.abs(nanos) >= 1e9 || seconds * nanos < 0)
    throw new Error("a Duration is out of range");
  return `${seconds < 0 || nanos < 0 ? "-" : ""}${Math.abs(seconds)}${nanos ? `.${fraction(Math.abs(nanos))}` : ""}s`;
}

/** Each value has its own scale, so no decimal column can hold them all. */
function decimal({ value, scale }: JsonObject): Json {
  const [bytes, digits] = [Buffer.from(value as string, "base64"), scale as number];
  if (Math.max(bytes.length, Math.abs(digits)) > MAX_DECIMAL_DIGITS) throw new Error("a Decimal is out of range");
  const unscaled = bytes.length > 0 ? scaledOfBytes(bytes) : 0n;
  return digits < 0 ? String(unscaled * 10n ** BigInt(-digits)) : decimalText(unscaled, digits);
}

function unwrapped(field: string, type: Type): Conversion {
  return { type, convert: (fields) => fields[field] as Json };
}

export const CONVERSIONS = new Map<string, Conversion>([
  // Iceberg and Spark take no nanoseconds.
  ["google.protobuf.Timestamp", { type: { kind: "timestamp", digits: 6 }, convert: timestamp }],
  ["google.protobuf.Duration", { type: { kind: "string" }, convert: duration }],
  ["confluent.type.Decimal", { type: { kind: "string" }, convert: decimal }],
  ["google.protobuf.Struct", unwrapped("fields", ANY_VALUE)],
  ["google.protobuf.ListValue", unwrapped("values", ANY_VALUE)],
  [
    "google.protobuf.Value",
    {
      type: ANY_VALUE,
      convert: ({ null_value, ...kinds }) => Object.values(kinds).find((one) => one !== null) ?? null,
    },
  ],
  ...WRAPPED.map((name): [string, Conversion] => [
    `google.protobuf.${name}Value`,
    unwrapped("value", SCALARS.get(name.toLowerCase())?.type as Type),
  ]),
]);
