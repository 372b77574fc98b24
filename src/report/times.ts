import { UsageError } from "../core/errors.js";
import { MINUTE_MS, MinuteNames, minuteAt } from "./minutes.js";

const TIME = /^(\d{4}-\d\d-\d\d)(?:[T _](\d\d)[:-](\d\d)(:\d\d(?:\.\d+)?)?)?(?:[_ ]?(Z|[+-][01]\d:?[0-5]\d))?$/;
const UNITS: Record<string, number> = { s: 1000, m: MINUTE_MS, h: 60 * MINUTE_MS, d: 1440 * MINUTE_MS };

/** Milliseconds since 1970, from ISO 8601, a report's name, "now" or "90m ago". `timeZone` is the default zone. */
export function parseTime(text: string, flag: string, timeZone: string): number {
  if (text === "now") return Date.now();
  const [, amount, unit = ""] = /^(\d{1,6})([smhd]) ago$/.exec(text) ?? [];
  if (amount) return Date.now() - Number(amount) * (UNITS[unit] ?? 0);

  const [, day = "", hours = "00", minutes = "00", seconds = ":00", offset] = TIME.exec(text) ?? [];
  const written = `${day}T${hours}:${minutes}${seconds}`;
  const asUtc = Date.parse(`${written}Z`);
  if (Number.isNaN(asUtc) || !new Date(asUtc).toISOString().startsWith(day))
    throw new UsageError(
      `${flag} is "${text}". Write a time like 2025-01-15T10:00, 2025-01-15T10:00Z, "2h ago" or now.`,
    );
  if (offset) return Date.parse(written + offset.replace(/(\d\d)(\d\d)$/, "$1:$2"));
  const [first] = new MinuteNames(timeZone).minutesAt(minuteAt(asUtc));
  if (first === undefined) throw new UsageError(`${flag} is "${text}", which the clocks of ${timeZone} skip`);
  return asUtc + (first - minuteAt(asUtc)) * MINUTE_MS;
}
