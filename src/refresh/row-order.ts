// Rows that share an id have one result, which must be that of the latest row. Each kind of source has its own order.

import { UsageError } from "../core/errors.js";
import { textOf } from "../core/json.js";
import { Digest } from "../rows/digest.js";
import { readableFields } from "../rows/row.js";
import type { Task } from "../rows/task.js";
import type { Partition } from "../sources/source.js";
import type { LogPlace, Place } from "./state.js";
import type { StoredResult } from "./stored-results.js";

/** A record's time that is further ahead is wrong, and must not keep out the id's later records. */
const MAX_LEAD_MS = 3_600_000;

export type PartitionOrigin = Pick<Partition, "id" | "origin" | "epochs">;

export interface RowOrder {
  /** Several rows of an id may compare as equal. The first of those that a run reads then decides. */
  readonly hasTies: boolean;
  /** The source is known to have a later row with this id. */
  isSuperseded?(task: Task): boolean;
  placeOf(task: Task, partition: PartitionOrigin): Place | undefined;
  /** Positive if `place` is the later one, and 0 if that cannot be told. */
  compare(place: Place | undefined, other: Place | undefined): number;
  /** The place of the latest row that a result has seen. `place` is that of the row which asks. */
  placeOfStored(stored: StoredResult, place: Place | undefined): Place | undefined;
  close?(): void;
}

const UNORDERED = {
  placeOf: () => undefined,
  compare: () => 0,
  placeOfStored: ({ state }: StoredResult) => state?.place,
};

/** For a reading that has each id once. */
export const ONE_ROW: RowOrder = { ...UNORDERED, hasTies: false };
export const FIRST_ROW: RowOrder = { ...UNORDERED, hasTies: true };

/**
 * For a table whose `field` says when a row changed. The values order only the rows of one load, because a row's own value
 * can go back: writers have different clocks, and a wrong date gets corrected. A replay has no load, and goes by the values.
 * With `needsOneRange`, a sink commits the ranges as they end, so the range of an id's earlier row could come last.
 */
export function byField(field: string, load: number | undefined, needsOneRange = false): RowOrder {
  const isField = (name: string): boolean => name.toLowerCase() === field.toLowerCase();
  return {
    ...FIRST_ROW,
    placeOf(task) {
      const fields = task.fields ?? readableFields(task.row)[0] ?? {};
      // The database takes a column's name in any letter case.
      const value = fields[field in fields ? field : (Object.keys(fields).find(isField) ?? field)] ?? null;
      return value === null ? undefined : { field, changedAt: textOf(value), load, range: task.partition };
    },
    compare(place, other) {
      if (!place || isLogPlace(place)) return 0;
      if (!other || isLogPlace(other) || other.field !== field || (load && other.load !== load)) return 1;
      if (load && needsOneRange && place.range !== other.range)
        throw new UsageError(
          'rows that share an "id" are in different ranges of "split", so an Iceberg table could end with the earlier row. ' +
            'Nothing was published. Split by a column of the id, or remove "split".',
        );
      // Without the "Z", a time with no fraction sorts before those with one.
      const [a = "", b = ""] = [place, other].map(({ changedAt }) => changedAt.replace(/Z$/, ""));
      return Number(a) - Number(b) || (a === b ? 0 : a > b ? 1 : -1);
    },
  };
}

/** For a topic: by offset within a partition, and by the records' times between partitions or topics. */
export function byLog(): RowOrder {
  let latest: { origin: string; log: string } | undefined;
  const logOf = (origin: string): string => {
    if (latest?.origin !== origin) latest = { origin, log: new Digest().add(origin).text() };
    return latest.log;
  };
  return {
    hasTies: false,
    placeOf: ({ row: { offset, time = Date.now() } }, { id, origin, epochs }) => ({
      log: origin && logOf(origin),
      partition: id,
      epoch: epochs?.at(offset),
      offset,
      time,
    }),
    compare(place, other) {
      if (!isLogPlace(place) || !isLogPlace(other)) return 1;
      const isSameLog = place.log === other.log || place.log === undefined || other.log === undefined;
      if (!isSameLog || place.partition !== other.partition)
        return place.time - other.time || place.partition - other.partition || 1;
      // After a log is cut, its offsets come again in a later epoch.
      const epochs = place.epoch === undefined || other.epoch === undefined ? 0 : place.epoch - other.epoch;
      return epochs || place.offset - other.offset;
    },
    placeOfStored({ state, partition, offset, fetchedAt }, place) {
      if (state?.place) return state.place;
      // A record that was written after the result was made is later, even in a topic that was made again.
      return isLogPlace(place) && place.time > fetchedAt ? undefined : { partition, offset, time: -1 };
    },
  };
}

/** What is stored once the row at `place` has been seen. The time never goes back, or two records could replace each other in turn. */
export function advanced(place: Place | undefined, stored: Place | undefined): Place | undefined {
  if (!isLogPlace(place)) return place ?? stored;
  const time = place.time > Date.now() + MAX_LEAD_MS ? Date.now() : place.time;
  return { ...place, time: Math.max(time, isLogPlace(stored) ? stored.time : time) };
}

function isLogPlace(place: Place | undefined): place is LogPlace {
  return !!place && "offset" in place;
}
