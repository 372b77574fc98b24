import { dataFolder, metadataFolder } from "../files/folders.js";
import { type Manifest, readEntries, readManifests } from "../manifests.js";
import type { Metadata, Snapshot } from "../metadata.js";
import type { Warehouse } from "../warehouse.js";
import { isByRowcall, sequenceOf } from "./retention.js";

const AT_ONCE = 8;
const CACHED_LISTS = 1000;

/** Engines spell one file's address in several ways. */
export function canonical(address: string): string {
  return address.replace(/^s3[an]:/, "s3:").replace(/^file:\/+/, "/");
}

/** The sequence numbers between which some files were first committed, if they ever were. */
export interface SequenceRange {
  first: number;
  last: number;
}

/** Finds which files no snapshot of a table needs, and deletes files. */
export class TableFiles {
  /** The manifests in each manifest list that the table still has. */
  private readonly lists = new Map<string, Manifest[]>();

  constructor(private readonly warehouse: Warehouse) {}

  /** Takes manifests and manifest lists. */
  async unusedMetadata(table: Metadata, addresses: string[], written: SequenceRange): Promise<string[]> {
    const unused = byCanonical(addresses);
    for (const snapshot of table.snapshots ?? []) unused.delete(canonical(snapshot["manifest-list"]));
    for (const snapshot of this.possibleHolders(table, written)) {
      if (unused.size === 0) break;
      for (const { manifest_path } of await this.manifestsOf(snapshot)) unused.delete(canonical(manifest_path));
    }
    return [...unused.values()];
  }

  /** Takes data files and delete files. */
  async unusedContent(table: Metadata, addresses: string[], written: SequenceRange): Promise<string[]> {
    const unused = byCanonical(addresses);
    const ids = idsOf(table);
    const read = new Set<string>();
    for (const snapshot of this.possibleHolders(table, written)) {
      if (unused.size === 0) break;
      // A snapshot holds only files of its parent, and files that it has added.
      const hasParent = ids.has(`${snapshot["parent-snapshot-id"]}`);
      for (const manifest of await this.manifestsOf(snapshot)) {
        if (unused.size === 0) break;
        if (read.has(manifest.manifest_path) || (hasParent && manifest.added_files_count === 0)) continue;
        read.add(manifest.manifest_path);
        for (const { data_file } of await readEntries(this.warehouse, manifest))
          unused.delete(canonical(data_file.file_path));
      }
    }
    return [...unused.values()];
  }

  async exists(address: string): Promise<boolean> {
    const { store, key } = await this.warehouse.locate(address);
    return !!(await store.file(key));
  }

  /** Leaves files outside the table's folders, because a file that was added in place may belong to something else. */
  async delete(table: Metadata, addresses: string[]): Promise<void> {
    const folders = [table.location, dataFolder(table), metadataFolder(table)].map((folder) =>
      canonical(folder).replace(/\/*$/, "/"),
    );
    const own = addresses.filter(
      (address) => !address.includes("/../") && folders.some((folder) => canonical(address).startsWith(folder)),
    );
    for (let at = 0; at < own.length; at += AT_ONCE)
      await Promise.all(
        own.slice(at, at + AT_ONCE).map(async (address) => {
          const { store, key } = await this.warehouse.locate(address);
          await store.remove(key);
        }),
      );
  }

  /** The snapshots to search, the likeliest first. Any other holds one of the files only if one of these does. */
  private possibleHolders(table: Metadata, { first, last }: SequenceRange): Snapshot[] {
    const { snapshots = [] } = table;
    const current = new Set(snapshots.map((snapshot) => snapshot["manifest-list"]));
    for (const list of this.lists.keys()) if (!current.has(list)) this.lists.delete(list);
    const ids = idsOf(table);
    // A load adds the files of its staged snapshots. rowcall's other commits add only new files.
    const onlyInherits = (one: Snapshot): boolean =>
      sequenceOf(one) > last &&
      isByRowcall(one) &&
      !one.summary["rowcall.load"] &&
      ids.has(`${one["parent-snapshot-id"]}`);
    const isEarly = (one: Snapshot): number => Number(sequenceOf(one) < last);
    return snapshots
      .filter((one) => sequenceOf(one) >= first && !onlyInherits(one))
      .sort((a, b) => isEarly(a) - isEarly(b) || sequenceOf(a) - sequenceOf(b));
  }

  private async manifestsOf(snapshot: Snapshot): Promise<Manifest[]> {
    const manifests = this.lists.get(snapshot["manifest-list"]) ?? (await readManifests(this.warehouse, snapshot));
    if (this.lists.size < CACHED_LISTS) this.lists.set(snapshot["manifest-list"], manifests);
    return manifests;
  }
}

function idsOf({ snapshots = [] }: Metadata): Set<string> {
  return new Set(snapshots.map((snapshot) => `${snapshot["snapshot-id"]}`));
}

function byCanonical(addresses: string[]): Map<string, string> {
  return new Map(addresses.map((address) => [canonical(address), address]));
}
