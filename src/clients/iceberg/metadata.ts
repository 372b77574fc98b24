// This folder writes Iceberg tables. A commit builds data files (data-file.ts), may merge them by key (merge.ts),
// writes manifests (snapshot.ts), and swaps the metadata through a Catalog, which is declared below.

import type { LosslessNumber } from "lossless-json";
import { UsageError } from "../../core/errors.js";

// Table metadata of Iceberg's format version 2. Fields that are not declared here are preserved.

export type SnapshotId = number | LosslessNumber;

export type IcebergType =
  | string
  | { type: "struct"; fields: IcebergField[] }
  | { type: "list"; "element-id": number; "element-required": boolean; element: IcebergType }
  | {
      type: "map";
      "key-id": number;
      key: IcebergType;
      "value-id": number;
      "value-required": boolean;
      value: IcebergType;
    };

export type IcebergField = { id: number; name: string; required: boolean; type: IcebergType };
export type Schema = { type: "struct"; "schema-id": number; fields: IcebergField[] };

export type PartitionField = { "source-id": number; "field-id": number; name: string; transform: string };
export type PartitionSpec = { "spec-id": number; fields: PartitionField[] };

export type Ref = {
  "snapshot-id": SnapshotId;
  type: string;
  "min-snapshots-to-keep"?: number;
  "max-snapshot-age-ms"?: number;
  "max-ref-age-ms"?: number;
};

export type StatisticsFile = { "snapshot-id": SnapshotId; "statistics-path": string };

export type Snapshot = {
  "snapshot-id": SnapshotId;
  "parent-snapshot-id"?: SnapshotId;
  "sequence-number": number;
  "timestamp-ms": number;
  "manifest-list": string;
  summary: Record<string, string>;
  "schema-id": number;
};

export type Metadata = {
  "format-version": number;
  "table-uuid": string;
  location: string;
  "last-sequence-number": number;
  "last-updated-ms": number;
  "last-column-id": number;
  schemas: Schema[];
  "current-schema-id": number;
  "partition-specs": PartitionSpec[];
  "default-spec-id": number;
  properties?: Record<string, string>;
  "current-snapshot-id"?: SnapshotId | null;
  snapshots?: Snapshot[];
  refs?: Record<string, Ref>;
  statistics?: StatisticsFile[];
  "partition-statistics"?: StatisticsFile[];
  "snapshot-log"?: { "snapshot-id": SnapshotId; "timestamp-ms": number }[];
  "metadata-log"?: { "metadata-file": string; "timestamp-ms": number }[];
};

/** One change of a commit, in the shape of Iceberg's REST API. */
export type Update =
  | { action: "add-snapshot"; snapshot: Snapshot }
  | ({ action: "set-snapshot-ref"; "ref-name": string } & Ref)
  | { action: "remove-snapshot-ref"; "ref-name": string }
  | { action: "remove-snapshots"; "snapshot-ids": SnapshotId[] }
  | { action: "set-properties"; updates: Record<string, string> }
  | { action: "remove-properties"; removals: string[] }
  | { action: "add-schema"; schema: Schema; "last-column-id": number }
  /** -1 names the schema that the same commit adds. */
  | { action: "set-current-schema"; "schema-id": number };

export interface NewTable {
  schema: Schema;
  lastColumnId: number;
  /** Left out, the table has no partitions. */
  spec?: PartitionSpec;
  properties?: Record<string, string>;
}

/** Loads a table's metadata and replaces it atomically. Throws an OutageError while unavailable. */
export interface Catalog {
  readonly description: string;
  /** The table's folder, if that is where the catalog looks for the table. */
  readonly location?: string;
  /** DuckDB reads a catalog's table whose main branch has no snapshot from the newest snapshot of any branch. */
  readonly needsSnapshotOnMain?: boolean;
  load(): Promise<Metadata | undefined>;
  /** Does nothing if the table exists. */
  create(table: NewTable): Promise<void>;
  /**
   * Applies all updates or none. Returns false if they conflict with a commit that came after `base` was loaded. That
   * commit may be this very one, so the caller must load the table again to learn what is left to do.
   */
  commit(base: Metadata, updates: Update[]): Promise<boolean>;
  /** Finishes what an interrupted commit has left undone. */
  settle?(): Promise<void>;
  /** Deletes the metadata files that the table's properties do not keep. A server does that for its own tables. */
  deleteOldMetadata?(table: Metadata, minAgeMs: number): Promise<void>;
  close(): unknown;
}

export const MAIN = "main";

export function currentSchema(table: Metadata): Schema {
  return table.schemas.find((schema) => schema["schema-id"] === table["current-schema-id"]) as Schema;
}

export function headOf(table: Metadata, branch: string): Snapshot | undefined {
  const id = table.refs?.[branch]?.["snapshot-id"] ?? (branch === MAIN ? table["current-snapshot-id"] : undefined);
  return table.snapshots?.find((snapshot) => String(snapshot["snapshot-id"]) === String(id));
}

export function refuse(table: string, feature: string): never {
  throw new UsageError(`rowcall cannot write to ${table}, which has ${feature}`);
}

export function checkFeatures(table: Metadata, name: string): void {
  const version = table["format-version"];
  if (version !== 2) refuse(name, `format version ${version}. It writes version 2`);
  if (table.properties?.["encryption.key-id"]) refuse(name, "encryption");
}
