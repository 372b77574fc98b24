import { randomUUID } from "node:crypto";
import { UsageError } from "../../core/errors.js";
import { type Json, parseJson, printJson } from "../../core/json.js";
import { type Catalog, type Metadata, type NewTable, refuse } from "./metadata.js";
import { applyUpdates, type Update } from "./updates.js";
import type { Warehouse } from "./warehouse.js";

const KEPT_IN_LOG = 100;

/**
 * A table in the layout of Iceberg's Hadoop catalog. The metadata file with the highest version is current. A commit
 * creates the next version, and only one writer can succeed.
 */
export class FileCatalog implements Catalog {
  readonly description: string;
  private readonly versions = new WeakMap<Metadata, number>();
  private known = 0;
  private isConditionChecked = false;

  constructor(
    private readonly location: string,
    private readonly warehouse: Warehouse,
  ) {
    this.description = location;
  }

  async load(): Promise<Metadata | undefined> {
    const { store, key } = await this.warehouse.locate(`${this.location}/metadata/`);
    let version = this.known || (await this.highest());
    // The bucket may not be there yet.
    if (version === 0) return undefined;
    let bytes: Buffer | undefined;
    for (let next = await store.get(key + nameOf(version)); next; next = await store.get(key + nameOf(version + 1))) {
      if (bytes) version++;
      bytes = next;
    }
    const wasKnown = this.known > 0;
    this.known = bytes ? version : 0;
    // Old files may have been cleaned up.
    if (!bytes) return wasKnown ? this.load() : undefined;
    const table = parseJson(bytes.toString()) as unknown as Metadata;
    this.versions.set(table, version);
    return table;
  }

  async create({
    schema,
    lastColumnId,
    spec = { "spec-id": 0, fields: [] },
    properties = {},
  }: NewTable): Promise<void> {
    await this.warehouse.make(`${this.location}/`);
    await this.write(1, {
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
    if (this.known > 0) await this.settle();
  }

  commit(base: Metadata, updates: Update[]): Promise<boolean> {
    const version = this.versions.get(base) ?? 0;
    const before = {
      "metadata-file": `${this.location}/metadata/${nameOf(version)}`,
      "timestamp-ms": base["last-updated-ms"],
    };
    return this.write(version + 1, {
      ...applyUpdates(base, updates),
      "metadata-log": [...(base["metadata-log"] ?? []), before].slice(-KEPT_IN_LOG),
    });
  }

  settle(): Promise<void> {
    return this.hint(this.known);
  }

  close(): void {}

  private async highest(): Promise<number> {
    const { store, key } = await this.warehouse.locate(`${this.location}/metadata/`);
    let highest = 0;
    for await (const listed of (await store.exists(key)) ? store.list(key) : []) {
      const name = listed.key.slice(key.length);
      if (/\.gz\.metadata\.json$|\.metadata\.json\.gz$/.test(name)) refuse(this.location, "compressed metadata files");
      if (/^\d+-.*\.metadata\.json$/.test(name))
        throw new UsageError(`the table at ${this.location} belongs to a catalog. Name that under "catalog".`);
      highest = Math.max(highest, Number(/^v(\d+)\.metadata\.json$/.exec(name)?.[1] ?? 0));
    }
    return highest;
  }

  private async write(version: number, table: Metadata): Promise<boolean> {
    const { store, key } = await this.warehouse.locate(`${this.location}/metadata/`);
    const content = Buffer.from(printJson(table as unknown as Json));
    if (!(await store.create(key + nameOf(version), content))) return false;
    if (!this.isConditionChecked) {
      // Probes the conditional write: the store must refuse to overwrite the file just created.
      if (await store.create(key + nameOf(version), Buffer.concat([content, Buffer.from("\n")])))
        throw new UsageError(
          `${store.description} ignores If-None-Match, so two writers could lose rows. Use a catalog.`,
        );
      this.isConditionChecked = true;
    }
    this.known = version;
    return true;
  }

  /** Some readers trust only the hint, so it must end at the newest version even if writers race. */
  private async hint(version: number): Promise<void> {
    const { store, key } = await this.warehouse.locate(`${this.location}/metadata/`);
    await store.put(`${key}version-hint.text`, Buffer.from(`${version}`));
    // A stale checksum would make Hadoop reject the new hint.
    if (!this.location.startsWith("s3")) await store.remove(`${key}.version-hint.text.crc`);
    if (await store.file(key + nameOf(version + 1))) await this.hint(version + 1);
  }
}

function nameOf(version: number): string {
  return `v${version}.metadata.json`;
}
