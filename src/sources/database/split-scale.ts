import { duration } from "../../config/values.js";
import { UsageError } from "../../core/errors.js";
import { daysOf, dayText, timeText } from "../../types/calendar.js";
import { decimalText } from "../../types/decimals.js";
import { scaledOf, unitsOf } from "../../types/scalars.js";
import type { SplitKind } from "./dialect.js";
import type { Column } from "./table.js";

const DIGITS = 6;
const DAY_MS = 86_400_000;

/** Maps a split column's values to integers: ones, millionths, days or microseconds. */
export interface SplitScale {
  kind: SplitKind;
  /** Undefined for invalid text. Extra precision is invalid unless `roundsDown` is set. */
  read(text: string, roundsDown?: boolean): bigint | undefined;
  /** Formats a SQL parameter. */
  write(units: bigint): string;
  width(text: string): bigint | undefined;
  /** Units per 1, per day or per second. */
  one: bigint;
  /** For dates and times: the present, in UTC. */
  now?(): bigint;
}

export function scaleOf(
  { name, type, isNumber }: Pick<Column, "name" | "type" | "isNumber">,
  use = "split a table",
): SplitScale {
  if (type.kind === "decimal" || isNumber) return numbers("decimal", DIGITS);
  if ((type.kind === "int" || type.kind === "long") && !type.time) return numbers("integer", 0);
  if (type.kind === "date") return dates;
  if (type.kind === "timestamp") return times(type.local ? "timestamp" : "instant");
  throw new UsageError(`the column "${name}" cannot ${use}: it is no integer, decimal, date or timestamp`);
}

function numbers(kind: SplitKind, digits: number): SplitScale {
  const read = (text: string, roundsDown = false): bigint | undefined =>
    roundsDown ? floorOf(scaledOf(text, digits + 200), 10n ** 200n) : scaledOf(text, digits);
  return { kind, read, width: read, write: (units) => decimalText(units, digits), one: 10n ** BigInt(digits) };
}

const dates: SplitScale = {
  kind: "date",
  read: (text) => whole(daysOf(text)),
  write: (days) => dayText(Number(days)) ?? "",
  width: (text) => scaledOf(text, 0) ?? whole((duration.safeParse(text).data ?? daysIn(text) * DAY_MS) / DAY_MS),
  one: 1n,
  now: () => BigInt(Math.floor(Date.now() / DAY_MS)),
};

function times(kind: SplitKind): SplitScale {
  return {
    kind,
    read(text, roundsDown) {
      if (!roundsDown && /\.\d{6}0*[1-9]/.test(text)) return undefined;
      return unitsOf(text.length === 10 ? `${text} 00:00` : text, DIGITS) as bigint | undefined;
    },
    write: (micros) => timeText(micros, DIGITS, " ") ?? "",
    width: (text) => scaledOf(text, DIGITS) ?? whole((duration.safeParse(text).data ?? daysIn(text) * DAY_MS) * 1000),
    one: 10n ** BigInt(DIGITS),
    now: () => BigInt(Date.now()) * 1000n + 999n,
  };
}

/** `duration` allows at most 24 days. */
function daysIn(text: string): number {
  return Number(/^(\d{1,5}) ?d$/.exec(text)?.[1]);
}

function whole(count: number): bigint | undefined {
  return Number.isInteger(count) ? BigInt(count) : undefined;
}

function floorOf(dividend: bigint | undefined, divisor: bigint): bigint | undefined {
  return dividend === undefined ? undefined : dividend / divisor - (dividend % divisor < 0n ? 1n : 0n);
}
