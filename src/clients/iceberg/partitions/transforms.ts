// Iceberg's partition transforms, on values in the form that `parquetValue` gives.

import { dayText, timeText } from "../../../types/calendar.js";
import { decimalText } from "../../../types/decimals.js";
import type { Type } from "../../../types/type.js";
import { bytesOfValue, prefixOf } from "../files/values.js";
import { murmur3 } from "./murmur3.js";

const INT: Type = { kind: "int" };
const HOUR_MICROS = 3_600_000_000n;
const DAY_MICROS = 24n * HOUR_MICROS;
/** The calendar repeats every 400 years. */
const CYCLE = { days: 146_097, months: 4800 };

export interface Transform {
  /** The type of a partition value. */
  type: Type;
  /** For a value that is not null. */
  apply(value: unknown): unknown;
  /** How a folder's name shows a partition value. */
  show(result: unknown): string;
}

/** `name` is as table metadata has it, such as `bucket[16]`. Undefined if there is no such transform for the type. */
export function transformOf(name: string, source: Type): Transform | undefined {
  const [, kind = name, digits] = /^(bucket|truncate)\[([1-9]\d*)\]$/.exec(name) ?? [];
  const ofSource = (apply: Transform["apply"] | undefined): Transform | undefined =>
    apply && { type: source, apply, show: (value) => textOf(source, value) };
  if (kind === "identity") return ofSource((value) => value);
  if (kind === "void") return ofSource(() => null);
  if (!digits) return timeTransform(kind, source);
  const count = Number(digits);
  if (kind === "truncate") return ofSource(truncation(count, source));
  if (["boolean", "float", "double"].includes(source.kind)) return undefined;
  return { type: INT, apply: (value) => (hashOf(source, value) & 0x7fffffff) % count, show: String };
}

const eightBytes = Buffer.alloc(8);

/** An int is hashed as a long, so that widening a column moves no row. */
export function hashOf(type: Type, value: unknown): number {
  if (!["int", "date", "long", "timestamp"].includes(type.kind)) return murmur3(bytesOfValue(type, value));
  eightBytes.writeBigInt64LE(BigInt(value as number | bigint));
  return murmur3(eightBytes);
}

/** The lowest integers wrap around, as they do in Java's readers. */
function truncation(width: number, { kind, time, size }: Type): Transform["apply"] | undefined {
  const step = BigInt(width);
  const down = (value: unknown): bigint => floorDivide(BigInt(value as number | bigint), step) * step;
  if (kind === "int") return (value) => Number(BigInt.asIntN(32, down(value)));
  if (kind === "long" && !time) return (value) => BigInt.asIntN(64, down(value));
  if (kind === "decimal") return down;
  if (kind === "string" || (kind === "bytes" && !size)) return (value) => prefixOf(value as string | Buffer, width);
  return undefined;
}

function timeTransform(unit: string, { kind }: Type): Transform | undefined {
  if (kind !== "timestamp" && (kind !== "date" || unit === "hour")) return undefined;
  const daysOf = (value: unknown): number =>
    kind === "date" ? (value as number) : Number(floorDivide(value as bigint, DAY_MICROS));
  const counting = (apply: Transform["apply"], show: (count: number) => string, type: Type = INT): Transform => ({
    type,
    apply,
    show: (count) => show(count as number),
  });
  switch (unit) {
    case "year":
      return counting((value) => Math.floor(monthsOf(daysOf(value)) / 12), yearText);
    case "month":
      return counting(
        (value) => monthsOf(daysOf(value)),
        (months) => `${yearText(Math.floor(months / 12))}-${twoDigits(remainder(months, 12) + 1)}`,
      );
    case "day":
      return counting(daysOf, dateText, { kind: "date" });
    case "hour":
      return counting(
        (value) => Number(floorDivide(value as bigint, HOUR_MICROS)),
        (hours) => `${dateText(Math.floor(hours / 24))}-${twoDigits(remainder(hours, 24))}`,
      );
    default:
      return undefined;
  }
}

/** Months since 1970, from days since 1970. */
function monthsOf(days: number): number {
  const date = new Date(remainder(days, CYCLE.days) * 86_400_000);
  return Math.floor(days / CYCLE.days) * CYCLE.months + (date.getUTCFullYear() - 1970) * 12 + date.getUTCMonth();
}

function textOf(type: Type, value: unknown): string {
  if (type.kind === "date") return dateText(value as number);
  if (type.kind === "timestamp") return timeText(value as bigint, 6, "T") ?? `${value}`;
  if (type.kind === "decimal") return decimalText(value as bigint, type.scale);
  return type.kind === "bytes" ? (value as Buffer).toString("base64") : `${value}`;
}

const floorDivide = (value: bigint, by: bigint): bigint => (value < 0n ? value - by + 1n : value) / by;
const remainder = (value: number, by: number): number => ((value % by) + by) % by;
const yearText = (years: number): string => `${1970 + years}`.padStart(4, "0");
const dateText = (days: number): string => dayText(days) ?? `${days}`;
const twoDigits = (number: number): string => `${number}`.padStart(2, "0");
