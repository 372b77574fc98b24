// Where a consumer group with no offsets begins. A group that has an offset in any partition is not new. Its other
// partitions were added later, so they are read from their first record.

import { UsageError } from "../../core/errors.js";
import type { GroupStart, Position } from "../source.js";
import type { Topic } from "./topic.js";

/** A time is in milliseconds since 1970. */
export type Start = "earliest" | "latest" | number;

interface NewGroup extends Omit<GroupStart, "start"> {
  /** By partition. */
  offsets: number[];
}

export function parseStart(written: string, key: string, parseTime: (text: string, key: string) => number): Start {
  if (written === "earliest" || written === "latest") return written;
  let time: number;
  try {
    time = parseTime(written, key);
  } catch (error) {
    throw error instanceof UsageError ? new UsageError(`${error.message} It may also be earliest or latest.`) : error;
  }
  if (time > Date.now())
    throw new UsageError(
      `${key} is ${new Date(time).toISOString()}, which is in the future. Check its time zone, or write latest.`,
    );
  return time;
}

/** For `check`. */
export function describeStart(start: Start | undefined): [string, string][] {
  if (start === undefined) return [];
  return [
    ["  start", `${typeof start === "number" ? new Date(start).toISOString() : start}, if the group has no offsets`],
  ];
}

/** A group's offsets and lag. A new group's lag counts from `start`. */
export async function groupPositions(topic: Topic, start: Start = "earliest"): Promise<Position[]> {
  const offsets = await topic.committed(topic.partitions);
  return Promise.all(
    topic.partitions.map(async (partition) => {
      const { from, end } = await offsetsOf(topic, partition, offsets.size > 0 ? "earliest" : start);
      const committed = offsets.get(partition)?.offset ?? null;
      return { partition, committed, end, lag: Math.max(0, end - Math.max(from, committed ?? 0)) };
    }),
  );
}

/**
 * Undefined for a group that has offsets. The last look at the group comes after the position is chosen. So where
 * workers start together, every position that one of them commits was chosen before the first of those commits.
 */
export async function newGroupAt(
  topic: Topic,
  start: Start,
  hasOffsets: () => Promise<boolean>,
): Promise<NewGroup | undefined> {
  if (await hasOffsets()) return undefined;
  const found = await Promise.all(topic.partitions.map((partition) => offsetsOf(topic, partition, start)));
  if (await hasOffsets()) return undefined;
  return {
    offsets: found.map(({ from }) => from),
    skipped: found.reduce((sum, { first, from }) => sum + Math.max(0, from - first), 0),
    backlog: found.reduce((sum, { from, end }) => sum + Math.max(0, end - from), 0),
  };
}

/** The end stands before any open transaction, so the rows of that transaction are called once it commits. */
async function offsetsOf(
  topic: Topic,
  partition: number,
  start: Start,
): Promise<{ first: number; from: number; end: number }> {
  const [first, end] = await Promise.all([topic.offset(partition, "start"), topic.offset(partition, "end")]);
  if (typeof start !== "number") return { first, from: start === "latest" ? end : first, end };
  // The end was taken first, so a record that arrives meanwhile is above it.
  const found = await topic.offset(partition, start);
  return { first, from: found < 0 ? end : found, end };
}
