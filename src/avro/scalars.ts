import { LosslessNumber } from "lossless-json";
import type { Json } from "../core/json.js";

// Each gives the value in a form that a sink stores exactly, or undefined where it does not fit.

const DAY_MS = 86_400_000;
/** What ClickHouse's dates can hold. */
const [EARLIEST_MS, LATEST_MS] = [Date.UTC(1900, 0, 1), Date.UTC(2300, 0, 1)];
const ISO_TIME = /^(\d{4}-\d\d-\d\d)[Tt ](\d\d:\d\d)(:\d\d)?(?:\.(\d+))? ?(?:[Zz]|([+-])(\d\d):?(\d\d)?)?$/;

function digitsOf(value: Json): string | undefined {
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

export function real(value: Json, bits: 32 | 64): number | undefined {
  const number = Number(digitsOf(value));
  return Number.isFinite(bits === 32 ? Math.fround(number) : number) ? number : undefined;
}

export function decimal(value: Json, precision: number, scale: number): string | undefined {
  const exact = scaled(typeof value === "string" ? value : digitsOf(value), scale);
  const digits = String(exact).replace("-", "");
  if (exact === undefined || digits.length > precision) return undefined;
  const padded = digits.padStart(scale + 1, "0");
  return `${exact < 0n ? "-" : ""}${padded.slice(0, padded.length - scale)}${scale ? `.${padded.slice(-scale)}` : ""}`;
}

/** Undefined for a date that does not exist, which Date would roll over into the next month. */
function utcMs(dateAndTime: string): number | undefined {
  const ms = Date.parse(`${dateAndTime}Z`);
  return !Number.isNaN(ms) && new Date(ms).toISOString().startsWith(dateAndTime) ? ms : undefined;
}

function isoText(ms: number | undefined): string | undefined {
  return ms !== undefined && ms >= EARLIEST_MS && ms < LATEST_MS ? new Date(ms).toISOString() : undefined;
}

/** From YYYY-MM-DD, or days since 1970. */
export function date(value: Json): string | undefined {
  const ms = typeof value === "string" ? utcMs(`${value}T00:00:00`) : Number(integer(value, 32)) * DAY_MS;
  return isoText(ms)?.slice(0, 10);
}

/** From ISO 8601, where no zone means UTC, or from the type's own units since 1970. Finer digits are dropped. */
export function timestamp(value: Json, digits: 3 | 6): string | undefined {
  let wholeMs: number | undefined;
  let fraction: string;
  if (typeof value === "string") {
    const [, day, time, seconds = ":00", given = "", sign, hours = 0, minutes = 0] = ISO_TIME.exec(value) ?? [];
    const local = day ? utcMs(`${day}T${time}${seconds}`) : undefined;
    wholeMs =
      local === undefined
        ? undefined
        : local - (sign === "-" ? -60_000 : 60_000) * (Number(hours) * 60 + Number(minutes));
    fraction = given.padEnd(digits, "0").slice(0, digits);
  } else {
    const units = scaled(digitsOf(value), 0);
    if (units === undefined) return undefined;
    const perSecond = 10n ** BigInt(digits);
    const rest = ((units % perSecond) + perSecond) % perSecond;
    wholeMs = Number((units - rest) / perSecond) * 1000;
    fraction = String(rest).padStart(digits, "0");
  }
  const text = isoText(wholeMs);
  return text && `${text.slice(0, 10)} ${text.slice(11, 19)}.${fraction}`;
}
