import { randomUUID } from "node:crypto";
import { type Json, parseJson, printJson } from "../../core/json.js";
import type { Catalog, Metadata, NewTable, Update } from "./metadata.js";
import { MetadataVersions, type Version } from "./metadata-versions.js";
import { applyUpdates } from "./updates.js";
import { deletesOldMetadata, previousVersionsOf } from "./upkeep/policy.js";
import type { Warehouse } from "./warehouse.js";

/**
 * A table in the layout of Iceberg's Hadoop catalog. The metadata file with the highest version is current. A commit
 * creates the next version, and only one writer can succeed.
 */
export class FileCatalog implements Catalog {
  readonly description: string;
  private readonly versions: MetadataVersions;
  private readonly loaded = new WeakMap<Metadata, Version>();

  constructor(
    readonly location: string,
    private readonly warehouse: Warehouse,
  ) {
    this.description = location;
    this.versions = new MetadataVersions(location, warehouse);
  }

  async load(): Promise<Metadata | undefined> {
    const version = await this.versions.newest();
    if (!version) return undefined;
    const table = parseJson(version.content.toString()) as unknown as Metadata;
    this.loaded.set(table, version);
    return table;
  }

  async create({
    schema,
    lastColumnId,
    spec = { "spec-id": 0, fields: [] },
    properties = {},
  }: NewTable): Promise<void> {
    await this.warehouse.make(`${this.location}/`);
    const isCreated = await this.write(undefined, {
      "format-version": 2,
      "table-uuid": randomUUID(),
      location: this.location,
      "last-sequence-number": 0,
      "last-updated-ms": Date.now(),
      "last-column-id": lastColumnId,
      schemas: [schema],
      "current-schema-id": 0,
      "partition-specs": [spec],
      "default-spec-id": spec["spec-id"],
      "last-partition-id": Math.max(999, ...spec.fields.map((field) => field["field-id"])),
      "sort-orders": [{ "order-id": 0, fields: [] }],
      "default-sort-order-id": 0,
      properties,
      snapshots: [],
      refs: {},
    } as Metadata);
    if (isCreated) await this.settle();
  }

  commit(base: Metadata, updates: Update[]): Promise<boolean> {
    const version = this.loaded.get(base) as Version;
    const table = applyUpdates(base, updates);
    const before = {
      "metadata-file": this.versions.addressOf(version.number),
      "timestamp-ms": base["last-updated-ms"],
    };
    const log = [...(base["metadata-log"] ?? []), before].slice(-previousVersionsOf(table));
    return this.write(version, { ...table, "metadata-log": log });
  }

  settle(): Promise<void> {
    return this.versions.writeHint();
  }

  async deleteOldMetadata(table: Metadata, minAgeMs: number): Promise<void> {
    if (deletesOldMetadata(table)) await this.versions.deleteOld(previousVersionsOf(table), minAgeMs);
  }

  close(): void {}

  private write(base: Version | undefined, table: Metadata): Promise<boolean> {
    return this.versions.append(base, Buffer.from(printJson(table as unknown as Json)));
  }
}
