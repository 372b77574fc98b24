// Each sink stores the values that it can hold. The config's `out_of_range` chooses what stands for the others.

import { z } from "zod";
import type { Json, JsonObject } from "../core/json.js";
import type { Log } from "../core/runtime.js";
import { decimalText } from "./decimals.js";
import { hasExtremes, isExtreme, placeOfExtreme } from "./extremes.js";
import { anyTimestamp, NANOS_RANGE } from "./scalars.js";
import { allowsNull, type Field, type Type, withoutNull } from "./type.js";

/** YAML reads a bare null as no text. */
export const outOfRangeOption = z
  .literal([null, "null", "nearest"])
  .default("null")
  .describe("What a sink stores for a date, a time or a decimal that it cannot hold: null, or the nearest value");

type Bounds = readonly [first: string, last: string];

/** The first and the last time that can be held, with nine decimals. */
export interface TimeRange {
  usual: Bounds;
  nanos: Bounds;
}

const YEARS: Bounds = ["0001-01-01 00:00:00.000000000", "9999-12-31 23:59:59.999999999"];

/** For Iceberg, which counts every timestamp in microseconds. */
export const IN_MICROSECONDS: TimeRange = { usual: YEARS, nanos: [YEARS[0], "9999-12-31 23:59:59.999999000"] };
/** For Avro and Parquet, which count a timestamp's units in 64 bits. */
export const IN_64_BITS: TimeRange = { usual: YEARS, nanos: NANOS_RANGE };

export interface Target {
  /** For warnings, such as "ClickHouse". */
  name: string;
  range: TimeRange;
}

/** Gives the same value, and not a copy, if the target holds all of it. */
type Fit = (value: Json) => Json;

/** Where one column's values go. */
export interface Slot extends Target {
  column: string;
  /** Rows are matched by the column. */
  isKey?: boolean;
}

const unchanged = <T>(value: T): T => value;

export class OutOfRange {
  private readonly warned = new Set<string>();

  constructor(
    private readonly choice: z.infer<typeof outOfRangeOption> = "null",
    private readonly log: Log = () => {},
  ) {}

  /** Fits the columns of a result to a target. A field that does not allow null gets the nearest value. */
  resultFit(fields: Field[], target: Target): <T extends { columns: JsonObject }>(result: T) => T {
    const fit = recordFit(fields, ({ name, type }) => this.columnFit(type, { ...target, column: name }));
    if (!fit) return unchanged;
    return (result) => {
      const columns = fit(result.columns) as JsonObject;
      return columns === result.columns ? result : { ...result, columns };
    };
  }

  /** Undefined for a type whose every value can be held. */
  columnFit(declared: Type, slot: Slot, isNullable = allowsNull(declared)): Fit | undefined {
    const type = withoutNull(declared);
    if (type.kind === "record") return recordFit(type.fields, (field) => this.columnFit(field.type, slot));
    if (type.kind === "array" || type.kind === "map") {
      const fit = this.columnFit(type.of, slot);
      return fit && ((value) => withMembers(value, Object.keys(value ?? {}), () => fit));
    }
    if (!hasExtremes(type)) return undefined;
    const bounds = boundsOf(type, slot.range);
    const [first, last] = bounds;
    const isDated = type.kind === "date" || type.kind === "timestamp";
    return (value) => {
      if (typeof value !== "string") return value;
      if (!isExtreme(type, value) && (!isDated || (value >= (first as string) && value <= (last as string))))
        return value;
      const canBeNull = isNullable && !slot.isKey;
      const nearest = canBeNull && this.choice !== "nearest" ? undefined : nearestTo(value, type, bounds);
      // NaN is near nothing. As a key it must not meet the row whose key is zero.
      const stored = nearest ?? (canBeNull ? null : slot.isKey ? last : zeroOf(type));
      this.warn(slot, value, stored, canBeNull);
      return stored;
    };
  }

  private warn({ name, column, isKey }: Slot, value: string, stored: Json, canBeNull: boolean): void {
    const subject = `${name}\n${column}\n${stored === null}`;
    if (this.warned.has(subject)) return;
    this.warned.add(subject);
    let why = 'The key "out_of_range" chooses null or nearest';
    if (isKey) why = 'The column is a key, which "out_of_range" cannot make null. Rows with that value match';
    else if (!canBeNull) why = 'The value cannot be null there, whatever "out_of_range" says';
    this.log(
      "warn",
      `${name} cannot hold ${value} in the column "${column}", and gets ${stored}. ${why}. Further such values get no warning.`,
    );
  }
}

/** For a date or a timestamp that may be an extreme: the nearest one in the years 1 to 9999. */
export function nearestTime(type: Type, value: string): Json | undefined {
  return nearestTo(value, type, boundsOf(type, IN_MICROSECONDS));
}

function recordFit(fields: Field[], fitOf: (field: Field) => Fit | undefined): Fit | undefined {
  const fits = new Map(fields.map((field) => [field.name, fitOf(field)]));
  const names = [...fits.keys()].filter((name) => fits.get(name));
  const named = (name: string): Fit => fits.get(name) as Fit;
  return names.length > 0 ? (value) => withMembers(value, names, named) : undefined;
}

/** Copies a list or an object only if a member changes. */
function withMembers(value: Json, keys: string[], fitOf: (key: string) => Fit): Json {
  if (value === null || value === undefined) return value;
  const given = value as JsonObject;
  let copy = given;
  for (const key of keys) {
    const member = given[key] as Json;
    const fitted = fitOf(key)(member);
    if (fitted === member) continue;
    if (copy === given) copy = (Array.isArray(value) ? [...value] : { ...given }) as JsonObject;
    copy[key] = fitted;
  }
  return copy;
}

/** The least and the greatest value, in the form that `coerce` gives. */
function boundsOf(type: Type, range: TimeRange): [Json, Json] {
  if (type.kind === "decimal") {
    const most = 10n ** BigInt(type.precision) - 1n;
    return [decimalText(-most, type.scale), decimalText(most, type.scale)];
  }
  if (type.time) return [0, (type.time === "time-millis" ? 86_400_000 : 86_400_000_000) - 1];
  const digits = type.kind === "timestamp" ? type.digits : undefined;
  const [first, last] = digits === 9 ? range.nanos : range.usual;
  const length = digits ? 20 + digits : 10;
  return [first.slice(0, length), last.slice(0, length)];
}

function nearestTo(value: string, type: Type, [first, last]: [Json, Json]): Json | undefined {
  const place = isExtreme(type, value) ? placeOfExtreme(value) : { near: value };
  if (place === "nowhere") return undefined;
  if (typeof place === "string") return place === "before" ? first : last;
  const day = place.near.slice(0, 10);
  const near =
    type.kind === "timestamp"
      ? (anyTimestamp(place.near, type.digits) ?? (anyTimestamp(`${day} 00:00`, type.digits) as string))
      : day;
  return near < (first as string) ? first : near > (last as string) ? last : near;
}

function zeroOf(type: Type): Json {
  return decimalText(0n, type.kind === "decimal" ? type.scale : 0);
}
