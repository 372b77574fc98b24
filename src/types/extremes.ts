// An extreme is a value that a source's column may hold and its type here does not: infinity, a zero date, a year outside
// 1 to 9999, the time 24:00, or NaN as a decimal. It travels as its original text, and out-of-range.ts replaces it for each sink.

import type { Json, JsonObject } from "../core/json.js";
import { daysOf, digitsAt } from "./calendar.js";
import { CoercionError, coerce } from "./coerce.js";
import { anyTimestamp, digitsOf, NOT_FINITE } from "./scalars.js";
import { containsType, type Type } from "./type.js";

const INFINITY = /^[+-]?inf(inity)?$/i;
const COUNT = /^-?\d+$/;
/** Programs write infinity as a count at or near the limit of 32 or 64 bits. */
const LIMIT_COUNT = { date: /^-?21474\d{5}$/, timestamp: /^-?92233720\d{11}$/ };
const END_OF_DAY = /^24:00(:00(\.0+)?)?$/;
/** As databases and ISO 8601 write a date or a timestamp of any year. */
const WRITTEN =
  /^([+-]?)(\d{4,9})-(\d\d)-(\d\d)(?:[T ]([01]\d|2[0-4]):[0-5]\d(?::[0-5]\d(?:\.\d+)?)? ?(?:Z|[+-]\d\d(?::?\d\d){0,2})?)?( BC)?$/i;

/** Where an extreme lies: before or after all values, beside a real date, or nowhere, as NaN does. */
type Place = "before" | "after" | "nowhere" | { near: string };

export function hasExtremes({ kind, time }: Type): boolean {
  return kind === "date" || kind === "timestamp" || kind === "decimal" || !!time;
}

/** As `coerce`, but an extreme stays its text, and nanoseconds may be of any year. See `extremeText` for `isStored`. */
export function coerceKeepingExtremes(type: Type, value: Json | undefined, isStored = false): Json {
  return coerce(type, value, 0, isStored ? rescueStored : rescueWritten);
}

/** Puts back a column's value that a sink had replaced. The column keeps its value if its type has changed since. */
export function restoreOriginal(columns: JsonObject, name: string, type: Type, original: Json | undefined): void {
  try {
    if (containsType(type, hasExtremes)) columns[name] = coerceKeepingExtremes(type, original, true);
  } catch (error) {
    if (!(error instanceof CoercionError)) throw error;
  }
}

const rescue =
  (isStored: boolean) =>
  (type: Type, value: Json): string | undefined =>
    (type.kind === "timestamp" ? anyTimestamp(value, type.digits) : undefined) ?? extremeText(type, value, isStored);
const [rescueStored, rescueWritten] = [rescue(true), rescue(false)];

/**
 * For a value that its type refuses: its text if it is an extreme, and undefined if it is a mistake. A day that its month
 * lacks, such as 02-30, is an extreme only where a database or a typed file has stored it. So is a count beyond the year
 * 9999, which elsewhere is probably in the wrong unit.
 */
export function extremeText(type: Type, value: Json, isStored: boolean): string | undefined {
  const isDated = type.kind === "date" || type.kind === "timestamp";
  if (typeof value !== "string") {
    const [digits, limit] = [digitsOf(value) ?? "", LIMIT_COUNT[type.kind === "date" ? "date" : "timestamp"]];
    return isDated && (isStored ? COUNT : limit).test(digits) ? digits : undefined;
  }
  if (type.time) return END_OF_DAY.test(value) ? value : undefined;
  if (type.kind === "decimal") return NOT_FINITE.test(value) ? value : undefined;
  return isDated && (INFINITY.test(value) || (isStored && COUNT.test(value)) || placeOfWritten(value, isStored))
    ? value
    : undefined;
}

/** For a scalar that `coerceKeepingExtremes` has given. */
export function isExtreme(type: Type, value: Json): boolean {
  if (typeof value !== "string") return false;
  switch (type.kind) {
    case "date":
      return Number.isNaN(daysOf(value));
    case "timestamp":
      return value[19] !== "." || Number.isNaN(daysOf(value, 20 + type.digits) + digitsAt(value, 20, type.digits));
    case "decimal":
      return Number.isNaN(digitsAt(value, value.length - 1, 1));
    default:
      return !!type.time && value[2] === ":";
  }
}

export function placeOfExtreme(text: string): Place {
  if (INFINITY.test(text) || COUNT.test(text)) return text.startsWith("-") ? "before" : "after";
  return END_OF_DAY.test(text) ? "after" : (placeOfWritten(text, true) ?? "nowhere");
}

function placeOfWritten(text: string, isStored: boolean): Place | undefined {
  const [, sign, year = "", month = "", day = "", hours, era] = WRITTEN.exec(text) ?? [];
  if (!year || Number(month) > 12 || Number(day) > 31) return undefined;
  if (era || sign === "-" || Number(year) === 0) return "before";
  if (Number(year) > 9999) return "after";
  if (sign || year.length > 4) return undefined;
  const date = text.slice(0, 10);
  if (!Number.isNaN(daysOf(date))) {
    // The first and the last day may leave the range by their zone.
    const isMoved = hours !== undefined && anyTimestamp(text, 3) === undefined;
    return isMoved ? ({ "0001-01-01": "before", "9999-12-31": "after" } as const)[date] : undefined;
  }
  if (!isStored && month !== "00" && day !== "00") return undefined;
  const start = `${year}-${month === "00" ? "01" : month}-`;
  const real = [day === "00" ? "01" : day, "30", "29", "28"].find((one) => !Number.isNaN(daysOf(start + one)));
  return { near: start + real + text.slice(10) };
}
