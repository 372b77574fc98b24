import { LosslessNumber } from "lossless-json";
import type { Json } from "../core/json.js";
import { daysOf, dayText, digitsAt, timeText } from "./calendar.js";
import { decimalText } from "./decimals.js";

// Coerces scalars to the forms that sinks store exactly. Each function returns undefined for an invalid value.

/** The times whose nanoseconds since 1970 fit in 64 bits. */
export const NANOS_RANGE = ["1677-09-21 00:12:43.145224193", "2262-04-11 23:47:16.854775807"] as const;
export const NOT_FINITE = /^(nan|[+-]?inf(inity)?)$/i;
const ISO_TIME =
  /^(\d{4}-\d\d-\d\d)[Tt ]([01]\d|2[0-3]):([0-5]\d)(?::([0-5]\d))?(?:\.(\d+))? ?(?:[Zz]|([+-])([01]\d|2[0-3]):?([0-5]\d)?)?$/;
/** ISO 8601 may write the next day's midnight as 24:00. */
const END_OF_DAY = /^(.{11})24(:00(?::00(?:\.0+)?)?(?![\d:.]).*)$/;

export function digitsOf(value: Json): string | undefined {
  return typeof value === "number" ? String(value) : value instanceof LosslessNumber ? value.value : undefined;
}

/** The number times 10^scale, if that is whole. */
function scaled(digits: string | undefined, scale: number): bigint | undefined {
  const [, whole, fraction = "", exponent = "0"] =
    /^(-?\d+)(?:\.(\d+))?(?:e([+-]?\d{1,3}))?$/i.exec(digits ?? "") ?? [];
  if (whole === undefined) return undefined;
  const shift = scale + Number(exponent) - fraction.length;
  const [all, power] = [BigInt(whole + fraction), 10n ** BigInt(Math.abs(shift))];
  if (shift >= 0) return all * power;
  return all % power === 0n ? all / power : undefined;
}

/** A long may come as text, which is how many APIs protect its digits. Beyond 2^53 it is returned as text too. */
export function integer(value: Json, bits: 32 | 64): number | string | undefined {
  if (typeof value === "number" && Number.isInteger(value) && Math.abs(value) < 2 ** 31) return value;
  const exact = scaled(typeof value === "string" && bits === 64 ? value : digitsOf(value), 0);
  if (exact === undefined || BigInt.asIntN(bits, exact) !== exact) return undefined;
  return Number.isSafeInteger(Number(exact)) ? Number(exact) : String(exact);
}

/** NaN and the infinities are text, both in and out. */
export function real(value: Json, bits: 32 | 64): number | string | undefined {
  if (typeof value === "string") return NOT_FINITE.test(value) ? String(realOf(value)) : undefined;
  const number = Number(digitsOf(value));
  return Number.isFinite(bits === 32 ? Math.fround(number) : number) ? number : undefined;
}

export function decimal(value: Json, precision: number, scale: number): string | undefined {
  const exact = scaledOf(value, scale);
  return exact === undefined || String(exact).replace("-", "").length > precision
    ? undefined
    : decimalText(exact, scale);
}

/** From YYYY-MM-DD, or days since 1970. */
export function date(value: Json): string | undefined {
  return dayText(typeof value === "string" ? daysOf(value) : Number(integer(value, 32)));
}

/** From ISO 8601, where no zone means UTC, or from the type's own units since 1970. Finer digits are dropped. */
export function timestamp(value: Json, digits: 3 | 6 | 9): string | undefined {
  const text = anyTimestamp(value, digits);
  return digits === 9 && text && (text < NANOS_RANGE[0] || text > NANOS_RANGE[1]) ? undefined : text;
}

/** As `timestamp`, for the years 1 to 9999 in nanoseconds too. */
export function anyTimestamp(value: Json, digits: 3 | 6 | 9): string | undefined {
  let units: number | bigint | undefined;
  if (typeof value === "string") units = unitsOfText(value, digits) ?? unitsOfEndOfDay(value, digits);
  else units = Number.isSafeInteger(value) ? (value as number) : scaled(digitsOf(value), 0);
  return units === undefined ? undefined : timeText(units, digits, " ");
}

function unitsOfEndOfDay(text: string, digits: number): bigint | undefined {
  const midnight = END_OF_DAY.test(text)
    ? unitsOfText(
        text.replace(END_OF_DAY, (_, day, rest) => `${day}00${rest}`),
        digits,
      )
    : undefined;
  return midnight === undefined ? undefined : BigInt(midnight) + 86_400n * 10n ** BigInt(digits);
}

/** What `timestamp` gives, for a valid time in the form YYYY-MM-DDThh:mm:ss.fffZ. It is several times faster. */
export function coercedTime(text: string, digits: 3 | 6): string {
  const fraction = text.slice(20, Math.min(20 + digits, text.length - 1)).padEnd(digits, "0");
  return `${text.slice(0, 10)} ${text.slice(11, 20)}${fraction}`;
}

function unitsOfText(text: string, digits: number): number | bigint | undefined {
  const [, day = "", hours, minutes, seconds = 0, given = "", sign, zoneHours = 0, zoneMinutes = 0] =
    ISO_TIME.exec(text) ?? [];
  const zone = (sign === "-" ? -1 : 1) * (Number(zoneHours) * 60 + Number(zoneMinutes));
  const whole = ((daysOf(day) * 24 + Number(hours)) * 60 + Number(minutes) - zone) * 60 + Number(seconds);
  if (Number.isNaN(whole)) return undefined;
  const fraction = given.padEnd(digits, "0").slice(0, digits);
  return digits === 3 ? whole * 1000 + Number(fraction) : BigInt(whole) * 10n ** BigInt(digits) + BigInt(fraction);
}

// The functions below turn coerced values back into the numbers that Avro and Parquet store.

export function scaledOf(value: Json, scale: number): bigint | undefined {
  // Fast path for short values in the form that `decimal` returns.
  if (typeof value === "string" && value.length <= 15 && scale > 0 && value[value.length - scale - 1] === ".") {
    const [start, point] = [Number(value[0] === "-"), value.length - scale - 1];
    const units = digitsAt(value, start, point - start) * 10 ** scale + digitsAt(value, point + 1, scale);
    if (point > start && !Number.isNaN(units)) return BigInt(start ? -units : units);
  }
  return scaled(typeof value === "string" ? value : digitsOf(value), scale);
}

export function realOf(value: Json): number {
  return typeof value === "string" ? Number(value.replace(/inf(inity)?/i, "Infinity")) : Number(value);
}

/** Units since 1970. A number is returned unchanged. */
export function unitsOf(time: string | number, digits: number): number | bigint {
  if (typeof time === "number") return time;
  // Fast path for the form that `timestamp` returns.
  const isUsual =
    time.length === 20 + digits && time[10] === " " && time[13] === ":" && time[16] === ":" && time[19] === ".";
  const hours = digitsAt(time, 11, 2);
  const minutes = digitsAt(time, 14, 2);
  const seconds = digitsAt(time, 17, 2);
  const whole = ((daysOf(time, time.length) * 24 + hours) * 60 + minutes) * 60 + seconds;
  const units =
    isUsual && hours < 24 && minutes < 60 && seconds < 60
      ? whole * (digits === 3 ? 1000 : 10 ** digits) + digitsAt(time, 20, digits)
      : Number.NaN;
  if (!Number.isSafeInteger(units)) return unitsOfText(time, digits) as number | bigint;
  return digits === 3 ? units : BigInt(units);
}
