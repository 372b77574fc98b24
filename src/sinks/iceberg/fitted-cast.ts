import type { Json } from "../../core/json.js";
import { isExtreme } from "../../types/extremes.js";
import { IN_MICROSECONDS, type OutOfRange, type Slot } from "../../types/out-of-range.js";
import { allowsNull, type Type, withoutNull } from "../../types/type.js";

type Cast = (value: Json | undefined) => unknown;

/** Replaces the values that the table's column cannot hold, before they are cast. A string column holds them as they are written. */
export function fittedCast(cast: Cast, from: Type, to: Type, outOfRange: OutOfRange, slot: Omit<Slot, "range">): Cast {
  const fit = outOfRange.columnFit(from, { ...slot, range: IN_MICROSECONDS }, allowsNull(to));
  if (!fit) return cast;
  if (withoutNull(to).kind !== "string") return (value) => cast(fit(value ?? null));
  const type = withoutNull(from);
  return (value) => (isExtreme(type, value ?? null) ? value : cast(value));
}
