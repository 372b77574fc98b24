import type { Metadata } from "../metadata.js";

/** Marks a table that rowcall has created. With a dot, this could be the checkpoint of a pipeline. */
const CREATED = "rowcall-created";
const DELETE_AFTER_COMMIT = "write.metadata.delete-after-commit.enabled";
const PREVIOUS_VERSIONS = "write.metadata.previous-versions-max";
const ICEBERG_PREVIOUS_VERSIONS = 100;
const BOUNDED_METADATA = { [DELETE_AFTER_COMMIT]: "true", [PREVIOUS_VERSIONS]: "10" };

export const DEFAULT_SNAPSHOTS = 100;
export const NEW_TABLE_PROPERTIES = { [CREATED]: "1", ...BOUNDED_METADATA };

export interface UpkeepOptions {
  keep_snapshots?: number | "all" | undefined;
  compact?: boolean | undefined;
}

export interface Policy {
  /** How many snapshots of each branch stay. Undefined keeps all. */
  keep: number | undefined;
  compacts: boolean;
}

/** Returns undefined if neither the config nor the table's mark asks for upkeep. */
export function policyOf(table: Metadata, { keep_snapshots, compact }: UpkeepOptions): Policy | undefined {
  const isManaged = !!table.properties?.[CREATED] || typeof keep_snapshots === "number";
  if (!isManaged && !compact) return undefined;
  const keep = isManaged && keep_snapshots !== "all" ? (keep_snapshots ?? DEFAULT_SNAPSHOTS) : undefined;
  return { keep, compacts: compact ?? isManaged };
}

/** Iceberg's tools turn this off for a table that shares its files with another. */
export function allowsDeletes(table: Metadata): boolean {
  return (table.properties?.["gc.enabled"] ?? "true").toLowerCase() === "true";
}

export function deletesOldMetadata(table: Metadata): boolean {
  return table.properties?.[DELETE_AFTER_COMMIT]?.toLowerCase() === "true";
}

export function previousVersionsOf(table: Metadata): number {
  return Math.max(1, numberProperty(table, PREVIOUS_VERSIONS) ?? ICEBERG_PREVIOUS_VERSIONS);
}

/** The properties that bound the metadata files, without those that the table's owner has set. */
export function missingProperties(table: Metadata): Record<string, string> {
  return Object.fromEntries(Object.entries(BOUNDED_METADATA).filter(([key]) => table.properties?.[key] === undefined));
}

export function numberProperty(table: Metadata, key: string): number | undefined {
  const text = table.properties?.[key]?.trim() ?? "";
  return /^\d+$/.test(text) ? Number(text) : undefined;
}
