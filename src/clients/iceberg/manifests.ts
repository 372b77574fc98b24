// Manifests and manifest lists, as Iceberg's specification has them for format version 2.

import { randomUUID } from "node:crypto";
import { FatalError, messageOf } from "../../core/errors.js";
import { type Json, printJson } from "../../core/json.js";
import { isOrderedAlike } from "../../formats/parquet/uuid-bounds.js";
import { readAvro, writeAvro } from "./files/avro-file.js";
import { metadataFolder } from "./files/folders.js";
import { entrySchema, MANIFEST_SCHEMA, STATES } from "./files/manifest-schemas.js";
import { bytesOfValue, extremesOf } from "./files/values.js";
import { currentSchema, type Metadata, type Snapshot, type SnapshotId } from "./metadata.js";
import { type BoundField, type BoundSpec, tupleKey } from "./partitions/spec.js";
import type { Warehouse } from "./warehouse.js";

export const [DATA, POSITION_DELETES, EQUALITY_DELETES] = [0, 1, 2];
export const [EXISTING, ADDED, DELETED] = [0, 1, 2];

/** Statistics by field id. Bounds are base64. */
export type ByField<T> = { key: number; value: T }[] | null;

export type ContentFile = {
  content: number;
  file_path: string;
  file_format: string;
  /** Undefined for a new file whose rows may be of any partitions. */
  spec_id?: number;
  /** One value for each field of the spec. */
  partition: unknown[];
  record_count: number;
  file_size_in_bytes: number;
  column_sizes?: ByField<number>;
  value_counts?: ByField<number>;
  null_value_counts?: ByField<number>;
  nan_value_counts?: ByField<number>;
  lower_bounds?: ByField<string>;
  upper_bounds?: ByField<string>;
  split_offsets?: number[] | null;
  referenced_data_file?: string | null;
};

export type ManifestEntry = {
  status: number;
  snapshot_id: SnapshotId;
  /** Null for an added file, which inherits its snapshot's number. */
  sequence_number: number | null;
  file_sequence_number: number | null;
  data_file: ContentFile;
};

export type Manifest = {
  manifest_path: string;
  manifest_length: number;
  partition_spec_id: number;
  content: number;
  sequence_number: number;
  added_snapshot_id: SnapshotId;
  /** NaN where a manifest list of version 1 does not say. */
  added_files_count: number;
  existing_files_count: number;
  deleted_files_count: number;
  added_rows_count?: number | null;
};

/** How many statistics of columns are remembered for each warehouse. One takes about 400 bytes. */
const REMEMBERED_COLUMNS = 50_000;

/** A manifest never changes, and each commit reads most of those that the last one read. */
const remembered = new WeakMap<Warehouse, { size: number; entries: Map<string, ManifestEntry[]> }>();

/** Equal for the files of one partition of one spec. */
export function partitionKey({ spec_id, partition }: ContentFile): string {
  return `${spec_id} ${tupleKey(partition)}`;
}

export async function readManifests(warehouse: Warehouse, snapshot: Snapshot | undefined): Promise<Manifest[]> {
  const rows = snapshot ? await readRows<Record<string, unknown>>(warehouse, snapshot["manifest-list"]) : [];
  // A table upgraded from version 1 may lack these fields, or use their old names.
  return rows.map((row) => {
    const counts = STATES.map((state) => [
      `${state}_files_count`,
      row[`${state}_files_count`] ?? row[`${state}_data_files_count`] ?? Number.NaN,
    ]);
    return { content: DATA, sequence_number: 0, min_sequence_number: 0, ...row, ...Object.fromEntries(counts) };
  });
}

/** Reads a manifest's live entries, and fills in the numbers that they inherit. The result is shared, so leave it as it is. */
export async function readEntries(warehouse: Warehouse, manifest: Manifest): Promise<ManifestEntry[]> {
  const { manifest_path, partition_spec_id, sequence_number } = manifest;
  const memory = remembered.get(warehouse.original) ?? { size: 0, entries: new Map<string, ManifestEntry[]>() };
  remembered.set(warehouse.original, memory);
  const known = memory.entries.get(manifest_path);
  if (known) return known;
  const entries = (await readRows<ManifestEntry>(warehouse, manifest_path))
    .filter(({ status }) => status !== DELETED)
    .map((entry) => ({
      status: EXISTING,
      snapshot_id: entry.snapshot_id ?? manifest.added_snapshot_id,
      sequence_number: entry.sequence_number ?? sequence_number,
      file_sequence_number: entry.file_sequence_number ?? entry.sequence_number ?? sequence_number,
      data_file: { ...entry.data_file, content: entry.data_file.content ?? DATA, spec_id: partition_spec_id },
    }));
  const size = entries.reduce((sum, { data_file }) => sum + 1 + (data_file.value_counts?.length ?? 0), 1);
  if (memory.size + size > REMEMBERED_COLUMNS) remembered.delete(warehouse.original);
  else {
    memory.size += size;
    memory.entries.set(manifest_path, entries);
  }
  return entries;
}

/** The entries must be of this spec, and all data files or all delete files. */
export async function writeManifest(
  warehouse: Warehouse,
  table: Metadata,
  snapshot: Snapshot,
  spec: BoundSpec,
  entries: ManifestEntry[],
): Promise<Manifest> {
  const isData = entries[0]?.data_file.content === DATA;
  const manifest_path = `${metadataFolder(table)}/${randomUUID()}-m0.avro`;
  const content = await writeAvro(entrySchema(spec), entries, {
    schema: printJson(currentSchema(table) as Json),
    "schema-id": `${table["current-schema-id"]}`,
    "partition-spec": JSON.stringify(spec.fields, ["name", "transform", "source-id", "field-id"]),
    "partition-spec-id": `${spec.id}`,
    content: isData ? "data" : "deletes",
    "format-version": "2",
  });
  await warehouse.put(manifest_path, content);
  const sequence_number = snapshot["sequence-number"];
  const counts = Object.entries({ added: ADDED, existing: EXISTING, deleted: DELETED }).flatMap(([state, wanted]) => {
    const files = entries.filter(({ status }) => status === wanted);
    return [
      [`${state}_files_count`, files.length],
      [`${state}_rows_count`, files.reduce((sum, { data_file }) => sum + data_file.record_count, 0)],
    ];
  });
  const min_sequence_number = entries
    .filter(({ status }) => status === EXISTING)
    .reduce((least, entry) => Math.min(least, entry.sequence_number ?? least), sequence_number);
  const summaries = spec.fields.map((field, at) =>
    summaryOf(
      field,
      entries.map(({ data_file }) => data_file.partition[at] ?? null),
    ),
  );
  return {
    manifest_path,
    manifest_length: content.length,
    partition_spec_id: spec.id,
    content: isData ? 0 : 1,
    partitions: summaries.includes(undefined) ? null : summaries,
    sequence_number,
    min_sequence_number,
    added_snapshot_id: snapshot["snapshot-id"],
    ...Object.fromEntries(counts),
  };
}

/** Lets a reader skip the manifest by a partition field. No bounds would mean no values, so UUIDs may have no summary. */
function summaryOf({ type }: BoundField, values: unknown[]): object | undefined {
  const extremes = extremesOf(values.filter((value) => value !== null && !Number.isNaN(value)));
  if (type.kind === "uuid" && extremes[0] && !isOrderedAlike(...(extremes as [string, string]))) return undefined;
  const [lower_bound, upper_bound] = extremes.map((value) => (value === undefined ? null : bytesOfValue(type, value)));
  return { contains_null: values.includes(null), contains_nan: values.includes(Number.NaN), lower_bound, upper_bound };
}

export async function writeManifestList(
  warehouse: Warehouse,
  snapshot: Snapshot,
  manifests: Manifest[],
): Promise<void> {
  const content = await writeAvro(MANIFEST_SCHEMA, manifests, {
    "snapshot-id": `${snapshot["snapshot-id"]}`,
    "parent-snapshot-id": `${snapshot["parent-snapshot-id"] ?? null}`,
    "sequence-number": `${snapshot["sequence-number"]}`,
    "format-version": "2",
  });
  await warehouse.put(snapshot["manifest-list"], content);
}

async function readRows<Row>(warehouse: Warehouse, address: string): Promise<Row[]> {
  const file = await warehouse.wholeFile(address);
  try {
    return (await readAvro(file)) as Row[];
  } catch (error) {
    throw new FatalError(`the table's file ${address} is damaged: ${messageOf(error)}`);
  }
}
