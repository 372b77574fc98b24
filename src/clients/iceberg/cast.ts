import { UsageError } from "../../core/errors.js";
import type { Json, JsonObject } from "../../core/json.js";
import { parquetValue } from "../../formats/parquet/to-parquet.js";
import { daysOf } from "../../types/calendar.js";
import { UUID } from "../../types/coerce.js";
import { floatJson } from "../../types/row-text.js";
import { realOf, scaledOf, unitsOf } from "../../types/scalars.js";
import { allowsNull, type Field, isContainer, type Type, withoutNull } from "../../types/type.js";
import { scalarName } from "./types.js";

const NUMBERS = ["int", "long", "float", "double", "decimal"];
const TEXTS = ["string", "enum", "json"];
const DAY_NANOS = 86_400_000_000_000n;

/** Converts a coerced value for the Parquet writer. Throws a UsageError that names the column. */
type Cast = (value: Json | undefined) => unknown;
/** Converts a non-null value. Returns undefined if the cast would lose data. */
type LosslessCast = (value: NonNullable<Json>) => unknown;

/** Throws a UsageError at once if the two types are incompatible. */
export function castOf(fromType: Type, toType: Type, column: string): Cast {
  const [from, to] = [withoutNull(fromType), withoutNull(toType)];
  const exact =
    from.kind === "null" ? () => undefined : isContainer(to) ? container(from, to, column) : scalar(from, to);
  const target = `the table's column "${column}"`;
  if (!exact) throw new UsageError(`${target} is ${nameOf(to)}, which cannot hold ${nameOf(from)}`);
  const isOptional = allowsNull(toType);
  return (value) => {
    if (value === null || value === undefined) {
      if (isOptional) return null;
      throw new UsageError(`${target} is required, and a row has no value for it`);
    }
    const result = exact(value);
    if (result !== undefined) return result;
    const shown = String(value).length <= 60 ? value : "a row's value";
    const advice = isWidening(to, from) ? '. "add_columns: true" in the sink widens the column.' : "";
    throw new UsageError(`${target} is ${nameOf(to)}, which cannot hold ${shown} exactly${advice}`);
  };
}

/** Finds the source field for each table field. Every source field outside `mayLack` must have a column. */
export function matchFields(
  given: Field[],
  table: Field[],
  path: string,
  mayLack: Field[] = [],
): (Field | undefined)[] {
  const matched = pairFields(given, table);
  const unmatched = given.find((field) => !matched.includes(field) && !mayLack.includes(field));
  if (unmatched)
    throw new UsageError(
      `the table has no column "${path}${unmatched.name}". Set "add_columns: true" in the sink, or leave the column out of the source.`,
    );
  const unfilled = table.find(({ type }, at) => !matched[at] && !allowsNull(type));
  if (unfilled)
    throw new UsageError(`the table's column "${path}${unfilled.name}" is required, and the rows have no such field`);
  return matched;
}

/** The source field for each column. An exact name comes before one in another letter case. */
export function pairFields(given: Field[], columns: { name: string }[]): (Field | undefined)[] {
  const unclaimed = given.filter((field) => !columns.some(({ name }) => name === field.name));
  return columns.map(
    ({ name }) =>
      given.find((field) => field.name === name) ??
      unclaimed.find((field) => field.name.toLowerCase() === name.toLowerCase()),
  );
}

/** Whether Iceberg can change a column's type from `narrow` to `wide`. */
export function isWidening(narrow: Type, wide: Type): boolean {
  if (narrow.kind === "decimal" && wide.kind === "decimal")
    return narrow.scale === wide.scale && narrow.precision < wide.precision && scalarName(wide) !== "string";
  return ["int long", "float double"].includes(`${scalarName(narrow)} ${scalarName(wide)}`);
}

function nameOf(type: Type): string {
  return { record: "a struct", array: "a list", map: "a map" }[type.kind as string] ?? `${scalarName(type)}`;
}

function container(from: Type, to: Type, column: string): LosslessCast | undefined {
  if (from.kind === "record" && to.kind === "record") {
    const matched = matchFields(from.fields, to.fields, `${column}.`);
    const members = to.fields.map(({ name, type }, at) => {
      const field = matched[at];
      const cast = field && castOf(field.type, type, `${column}.${name}`);
      return (value: JsonObject): [string, unknown] => [name, cast ? cast(value[field.name]) : null];
    });
    return (value) => Object.fromEntries(members.map((member) => member(value as JsonObject)));
  }
  if (from.kind !== to.kind || !("of" in from && "of" in to)) return undefined;
  const cast = castOf(from.of, to.of, column);
  if (to.kind === "array") return (value) => (value as Json[]).map((item) => cast(item));
  return (value) => Object.entries(value).map(([key, member]) => ({ key, value: cast(member) }));
}

function scalar(from: Type, to: Type): LosslessCast | undefined {
  if (isContainer(from)) return undefined;
  const isText = TEXTS.includes(from.kind);
  if (to.time || from.time) {
    if (!to.time || !from.time) return undefined;
    return (value) => BigInt(value as number) * (from.time === "time-millis" ? 1000n : 1n);
  }
  const isSame =
    from.kind === to.kind && scalarName(from) === scalarName(to) && (from.kind !== "timestamp" || from.digits === 6);
  if (isSame) return (value) => parquetValue(to, value);
  if (NUMBERS.includes(to.kind))
    return isText || NUMBERS.includes(from.kind) || from.kind === "boolean" ? number(from, to) : undefined;
  switch (to.kind) {
    case "string":
      if (from.kind === "timestamp") return (value) => `${String(value).replace(" ", "T")}${from.local ? "" : "Z"}`;
      return from.kind === "bytes" ? undefined : String;
    case "boolean":
      if (!isText && !NUMBERS.includes(from.kind)) return undefined;
      return (value) =>
        /^(true|1)$/.test(String(value)) ? true : /^(false|0)$/.test(String(value)) ? false : undefined;
    case "uuid":
      return isText ? (value) => (UUID.test(String(value)) ? String(value).toLowerCase() : undefined) : undefined;
    case "bytes":
      if (!isText && from.kind !== "bytes") return undefined;
      return (value) => {
        const bytes = Buffer.from(String(value), isText ? "utf8" : "base64");
        return bytes.length === (to.size ?? bytes.length) ? bytes : undefined;
      };
    default:
      return isText || from.kind === "date" || from.kind === "timestamp" ? time(to) : undefined;
  }
}

function number(from: Type, to: Type): LosslessCast {
  // A code such as 00501 is no number.
  const digitsOf = (value: Json): string =>
    typeof value === "boolean" ? `${Number(value)}` : String(value).replace(/^-?0\d.*/, "?");
  if (to.kind === "float" || to.kind === "double") {
    return (value) => {
      const real = realOf(digitsOf(value));
      if (!Number.isFinite(real)) return from.kind === "float" || from.kind === "double" ? real : undefined;
      if (from.kind === "float") return Math.fround(real);
      if (from.kind === "double") return Math.fround(real) === real ? real : undefined;
      // The cast is exact if the result prints as the same number.
      const printed = to.kind === "float" ? floatJson(Math.fround(real)) : String(real);
      const given = scaledOf(digitsOf(value), 400);
      return given !== undefined && scaledOf(printed, 400) === given ? real : undefined;
    };
  }
  const [scale, limit] =
    to.kind === "decimal" ? [to.scale, 10n ** BigInt(to.precision)] : [0, to.kind === "int" ? 2n ** 31n : 2n ** 63n];
  return (value) => {
    const scaled = scaledOf(digitsOf(value), scale);
    if (scaled === undefined || scaled >= limit || scaled < -limit + (to.kind === "decimal" ? 1n : 0n))
      return undefined;
    return to.kind === "int" ? Number(scaled) : scaled;
  };
}

/** A time with no zone is taken as UTC. */
function time(to: Type): LosslessCast {
  const unit = to.kind === "date" ? DAY_NANOS : 1000n;
  return (value) => {
    if (typeof value === "number") return to.kind === "date" ? undefined : BigInt(value) * 1000n;
    const text = String(value);
    const nanos = Number.isNaN(daysOf(text))
      ? (unitsOf(text, 9) as bigint | undefined)
      : BigInt(daysOf(text)) * DAY_NANOS;
    if (nanos === undefined || nanos % unit !== 0n) return undefined;
    return to.kind === "date" ? Number(nanos / unit) : nanos / unit;
  };
}
