import { headOf, MAIN, type Metadata, type Snapshot } from "../metadata.js";
import { numberProperty } from "./policy.js";

/** Iceberg's default for `history.expire.max-snapshot-age-ms`. */
const UNATTACHED_MS = 5 * 86_400_000;

/** A ref's snapshot and those of its ancestors that the table still has, newest first. */
export function historyOf(table: Metadata, ref: string): Snapshot[] {
  const byId = new Map(table.snapshots?.map((snapshot) => [`${snapshot["snapshot-id"]}`, snapshot]));
  const history: Snapshot[] = [];
  for (let next = headOf(table, ref); next; next = byId.get(`${next["parent-snapshot-id"]}`)) history.push(next);
  return history;
}

/** The snapshots that neither `keep` nor any retention setting of the table or of a ref holds, oldest first. */
export function expiredSnapshots(table: Metadata, keep: number, now: number): Snapshot[] {
  const tableCount = numberProperty(table, "history.expire.min-snapshots-to-keep");
  const tableAgeMs = numberProperty(table, "history.expire.max-snapshot-age-ms");
  const isYounger = (snapshot: Snapshot, ageMs: number): boolean => now - snapshot["timestamp-ms"] < ageMs;
  const [attached, kept] = [new Set<Snapshot>(), new Set<Snapshot>()];
  for (const name of new Set([MAIN, ...Object.keys(table.refs ?? {})])) {
    const ref = table.refs?.[name];
    const count = Math.max(keep, ref?.["min-snapshots-to-keep"] ?? tableCount ?? 1);
    const ageMs = Number(ref?.["max-snapshot-age-ms"] ?? tableAgeMs ?? Number.NEGATIVE_INFINITY);
    for (const [at, snapshot] of historyOf(table, name).entries()) {
      attached.add(snapshot);
      if (ref?.type === "tag" ? at === 0 : at < count || isYounger(snapshot, ageMs)) kept.add(snapshot);
    }
  }
  // Another engine's snapshot in no ref's history may be staged, and wait for its writer to publish it.
  const oldest = historyOf(table, MAIN).findLast((snapshot) => kept.has(snapshot));
  const isHeld = (snapshot: Snapshot): boolean => {
    const isPast = isByRowcall(snapshot) && !!oldest && sequenceOf(snapshot) < sequenceOf(oldest);
    return (
      isYounger(snapshot, tableAgeMs ?? Number.NEGATIVE_INFINITY) || (!isPast && isYounger(snapshot, UNATTACHED_MS))
    );
  };
  return (table.snapshots ?? [])
    .filter((snapshot) => !kept.has(snapshot) && (attached.has(snapshot) || !isHeld(snapshot)))
    .sort((a, b) => sequenceOf(a) - sequenceOf(b));
}

export function isByRowcall({ summary = {} }: Snapshot): boolean {
  return Object.keys(summary).some((key) => key.startsWith("rowcall."));
}

/** A snapshot from format version 1 has no number. */
export function sequenceOf(snapshot: Snapshot): number {
  return snapshot["sequence-number"] ?? 0;
}
