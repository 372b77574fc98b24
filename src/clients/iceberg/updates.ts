// Builds and applies the changes that a commit makes to a table's metadata.

import { headOf, MAIN, type Metadata, type Schema, type Snapshot, type SnapshotId, type Update } from "./metadata.js";

export type { Update };

/** A new snapshot at the head of a branch. */
export interface BranchCommit {
  branch: string;
  snapshot: Snapshot;
  properties?: Record<string, string>;
  /** Removes this branch's old head snapshot, and the branch too unless it is `branch`. */
  drop?: string;
}

export function branchUpdates(base: Metadata, { branch, snapshot, properties, drop }: BranchCommit): Update[] {
  const id = snapshot["snapshot-id"];
  const updates: Update[] = [
    { action: "add-snapshot", snapshot },
    { action: "set-snapshot-ref", "ref-name": branch, ...base.refs?.[branch], type: "branch", "snapshot-id": id },
  ];
  if (properties) updates.push({ action: "set-properties", updates: properties });
  const dropped = drop === undefined ? undefined : headOf(base, drop)?.["snapshot-id"];
  if (drop === undefined || dropped === undefined) return updates;
  if (drop !== branch) updates.push({ action: "remove-snapshot-ref", "ref-name": drop });
  const isNamedElsewhere = Object.entries(base.refs ?? {}).some(
    ([name, ref]) => name !== drop && `${ref["snapshot-id"]}` === `${dropped}`,
  );
  if (!isNamedElsewhere) updates.push({ action: "remove-snapshots", "snapshot-ids": [dropped] });
  return updates;
}

/** Returns the metadata that a catalog would make of the updates. */
export function applyUpdates(base: Metadata, updates: Update[]): Metadata {
  const added = updates.findLast((update) => update.action === "add-snapshot");
  const at = added?.snapshot["timestamp-ms"] ?? Math.max(Date.now(), base["last-updated-ms"]);
  const table = { ...base, "last-updated-ms": at };
  for (const update of updates) Object.assign(table, changedBy(update, table));
  return table;
}

function changedBy(update: Update, table: Metadata): Partial<Metadata> {
  switch (update.action) {
    case "add-snapshot":
      return {
        snapshots: [...(table.snapshots ?? []), update.snapshot],
        "last-sequence-number": update.snapshot["sequence-number"],
      };
    case "set-snapshot-ref": {
      const { action: _, "ref-name": name, ...ref } = update;
      const refs = { ...table.refs, [name]: ref };
      if (name !== MAIN) return { refs };
      const entry = { "snapshot-id": ref["snapshot-id"], "timestamp-ms": table["last-updated-ms"] };
      const log = [...(table["snapshot-log"] ?? []), entry];
      return { refs, "current-snapshot-id": ref["snapshot-id"], "snapshot-log": log };
    }
    case "remove-snapshot-ref":
      return { refs: without(table.refs, [update["ref-name"]]) };
    case "remove-snapshots":
      return withoutSnapshots(table, new Set(update["snapshot-ids"].map(String)));
    case "set-properties":
      return { properties: { ...table.properties, ...update.updates } };
    case "remove-properties":
      return { properties: without(table.properties, update.removals) };
    case "add-schema":
      return { schemas: [...table.schemas, update.schema], "last-column-id": update["last-column-id"] };
    case "set-current-schema": {
      const id = update["schema-id"];
      return { "current-schema-id": id === -1 ? (table.schemas.at(-1) as Schema)["schema-id"] : id };
    }
  }
}

function withoutSnapshots(table: Metadata, ids: Set<string>): Partial<Metadata> {
  const isRemoved = (item: { "snapshot-id": SnapshotId }): boolean => ids.has(`${item["snapshot-id"]}`);
  // The log must have no gap, or a query by time would get a snapshot that was not current at that time.
  const log = table["snapshot-log"];
  return {
    snapshots: table.snapshots?.filter((snapshot) => !isRemoved(snapshot)),
    ...(log && { "snapshot-log": log.slice(log.findLastIndex(isRemoved) + 1) }),
    ...(table.statistics && { statistics: table.statistics.filter((file) => !isRemoved(file)) }),
    ...(table["partition-statistics"] && {
      "partition-statistics": table["partition-statistics"].filter((file) => !isRemoved(file)),
    }),
  };
}

function without<T>(record: Record<string, T> | undefined, keys: string[]): Record<string, T> {
  return Object.fromEntries(Object.entries(record ?? {}).filter(([key]) => !keys.includes(key)));
}
