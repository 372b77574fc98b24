import { randomBytes, randomUUID } from "node:crypto";
import { LosslessNumber } from "lossless-json";
import { groupedBy } from "../../core/grouped.js";
import { metadataFolder } from "./files/folders.js";
import {
  ADDED,
  type ContentFile,
  DATA,
  DELETED,
  EQUALITY_DELETES,
  type Manifest,
  type ManifestEntry,
  POSITION_DELETES,
  readEntries,
  readManifests,
  writeManifest,
  writeManifestList,
} from "./manifests.js";
import { MAIN, type Metadata, type Snapshot } from "./metadata.js";
import { BoundSpec } from "./partitions/spec.js";
import type { Warehouse } from "./warehouse.js";

/** This many manifests of about one size are merged, because a reader opens each one. */
const MERGED_AT = 8;
/** A manifest with this many entries is full. */
const MOST_ENTRIES = MERGED_AT ** 4;

export interface Change {
  add: ContentFile[];
  /** Called for every file in the table. */
  removes?(file: ContentFile): boolean;
  /** For a change that leaves the table's rows as they are. */
  operation?: "replace";
}

export async function filesOf(warehouse: Warehouse, snapshot: Snapshot | undefined): Promise<ContentFile[]> {
  const entries: ManifestEntry[][] = [];
  for (const manifest of await readManifests(warehouse, snapshot)) entries.push(await readEntries(warehouse, manifest));
  // Oldest first.
  return entries
    .flat()
    .sort((a, b) => (a.sequence_number ?? 0) - (b.sequence_number ?? 0))
    .map(({ data_file }) => data_file);
}

/** Writes the manifests for `parent` plus the change. They stay invisible until a commit. */
export async function nextSnapshot(
  warehouse: Warehouse,
  table: Metadata,
  { parent, branch }: { parent: Snapshot | undefined; branch: string },
  { add, removes, operation }: Change,
  notes: Record<string, string>,
): Promise<Snapshot> {
  const id = new LosslessNumber(`${randomBytes(8).readBigUInt64BE() >> 1n}`);
  const snapshot: Snapshot = {
    "snapshot-id": id,
    // Branches other than main keep no history.
    "parent-snapshot-id": branch === MAIN ? parent?.["snapshot-id"] : undefined,
    "sequence-number": table["last-sequence-number"] + 1,
    "timestamp-ms": Math.max(Date.now(), table["last-updated-ms"]),
    "manifest-list": `${metadataFolder(table)}/snap-${id}-1-${randomUUID()}.avro`,
    summary: {},
    "schema-id": table["current-schema-id"],
  };
  const before = (await readManifests(warehouse, parent)).filter(
    (one) => one.added_files_count + one.existing_files_count !== 0,
  );
  const joined = manifestsToMerge(before);
  const entries = add.map(
    (data_file): ManifestEntry => ({
      status: ADDED,
      snapshot_id: id,
      sequence_number: null,
      file_sequence_number: null,
      data_file,
    }),
  );
  const kept: Manifest[] = [];
  for (const manifest of before) {
    const own = removes || joined.has(manifest) ? await readEntries(warehouse, manifest) : [];
    const marked = own.map((entry) =>
      removes?.(entry.data_file) ? { ...entry, status: DELETED, snapshot_id: id } : entry,
    );
    if (joined.has(manifest) || marked.some(({ status }) => status === DELETED))
      for (const entry of marked) entries.push(entry);
    else kept.push(manifest);
  }
  const written: Manifest[] = [];
  const specOf = ({ spec_id }: ContentFile): number => spec_id ?? table["default-spec-id"];
  for (const own of groupedBy(
    entries,
    ({ data_file }) => `${specOf(data_file)} ${data_file.content === DATA}`,
  ).values()) {
    const spec = new BoundSpec(table, own[0]?.data_file.spec_id);
    for (let at = 0; at < own.length; at += MOST_ENTRIES)
      written.push(await writeManifest(warehouse, table, snapshot, spec, own.slice(at, at + MOST_ENTRIES)));
  }
  await writeManifestList(warehouse, snapshot, [...written, ...kept]);
  const removed = entries.filter(({ status }) => status === DELETED).map(({ data_file }) => data_file);
  return { ...snapshot, summary: { ...summaryOf(parent, add, removed), ...(operation && { operation }), ...notes } };
}

/**
 * Manifests fall into size classes: up to 7 entries, up to 63, and so on. Only a crowded class is merged, so an entry is
 * rewritten at most once for each class, and a small commit seldom rewrites a large manifest.
 */
function manifestsToMerge(manifests: Manifest[]): Set<Manifest> {
  const sizeOf = (one: Manifest): number => one.added_files_count + one.existing_files_count;
  const classes = groupedBy(
    manifests.filter((one) => sizeOf(one) < MOST_ENTRIES),
    (one) => `${one.partition_spec_id} ${one.content} ${sizeOf(one).toString(MERGED_AT).length}`,
  );
  // Version 2 needs the counts that version 1 could leave out.
  const uncounted = manifests.filter((one) => Number.isNaN(sizeOf(one) + (one.added_rows_count ?? Number.NaN)));
  return new Set([...[...classes.values()].filter(({ length }) => length >= MERGED_AT).flat(), ...uncounted]);
}

function summaryOf(parent: Snapshot | undefined, added: ContentFile[], removed: ContentFile[]): Record<string, string> {
  const isAppend = removed.length === 0 && added.every(({ content }) => content === DATA);
  const summary: Record<string, string> = { operation: isAppend ? "append" : "overwrite" };
  const rowsOf =
    (kind: number) =>
    ({ content, record_count }: ContentFile): number =>
      content === kind ? record_count : 0;
  const counts: [name: string, removal: string, count: (file: ContentFile) => number][] = [
    ["data-files", "deleted", ({ content }) => Number(content === DATA)],
    ["records", "deleted", rowsOf(DATA)],
    ["delete-files", "removed", ({ content }) => Number(content !== DATA)],
    ["position-deletes", "removed", rowsOf(POSITION_DELETES)],
    ["equality-deletes", "removed", rowsOf(EQUALITY_DELETES)],
    ["files-size", "removed", ({ file_size_in_bytes }) => file_size_in_bytes],
  ];
  for (const [name, removal, count] of counts) {
    const [more = 0, less = 0] = [added, removed].map((files) => files.reduce((sum, file) => sum + count(file), 0));
    const total = parent ? Number(parent.summary?.[`total-${name}`]) : 0;
    if (more) summary[`added-${name}`] = `${more}`;
    if (less) summary[`${removal}-${name}`] = `${less}`;
    if (!Number.isNaN(total)) summary[`total-${name}`] = `${total + more - less}`;
  }
  return summary;
}
