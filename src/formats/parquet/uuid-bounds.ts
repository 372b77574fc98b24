// Iceberg's Java library compares a UUID as two signed numbers, where Parquet and other readers compare its bytes. Given
// bounds that the two orders disagree on, Spark skips rows that match. So such bounds are not written.

import type { RowGroup } from "./flat-statistics.js";

/** Takes two UUIDs as text. */
export function isOrderedAlike(least: string, greatest: string): boolean {
  const half = least.slice(0, 19) === greatest.slice(0, 19) ? 19 : 0;
  return least.charAt(half) < "8" === greatest.charAt(half) < "8";
}

export function dropAmbiguousUuidBounds(groups: RowGroup[]): void {
  for (const { meta_data: chunk } of groups.flatMap(({ columns }) => columns)) {
    const { min_value, max_value, ...counts } = chunk?.statistics ?? {};
    // Only a UUID has a fixed length and is given as text.
    if (chunk?.type !== "FIXED_LEN_BYTE_ARRAY" || typeof min_value !== "string") continue;
    if (!isOrderedAlike(min_value, max_value as string)) chunk.statistics = counts;
  }
}
