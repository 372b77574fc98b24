import { type Manifest, readEntries, readManifests } from "../manifests.js";
import type { Metadata, Snapshot, Update } from "../metadata.js";
import type { Warehouse } from "../warehouse.js";
import type { TableFiles } from "./table-files.js";

const PROPERTY = "rowcall-removed";
const FORMAT = 1;
/** While deletes keep failing, the oldest lists are forgotten, and their files stay as orphans. */
export const MAX_REMOVED = 500;

/**
 * Deletes the files that only removed snapshots needed. The commit that removes a snapshot names its manifest list in a
 * table property, so any later run can finish the work. A file is deleted before the file that names it.
 */
export class RemovedSnapshots {
  /** Manifest lists that may still have files to delete. */
  private readonly pending = new Set<string>();
  /** The lists in the table's property that are known to be deleted. */
  private done = new Set<string>();

  constructor(
    private readonly warehouse: Warehouse,
    private readonly files: TableFiles,
  ) {}

  pendingIn(table: Metadata): string[] {
    const stored = JSON.parse(table.properties?.[PROPERTY] ?? "{}") as { format?: number; lists: string[] };
    const lists = stored.format === FORMAT ? stored.lists : [];
    this.done = new Set(lists.filter((list) => this.done.has(list)));
    for (const list of lists) if (!this.done.has(list)) this.pending.add(list);
    for (const list of [...this.pending].slice(0, -MAX_REMOVED)) this.pending.delete(list);
    return [...this.pending];
  }

  async forgetDeleted(table: Metadata): Promise<void> {
    for (const list of this.pendingIn(table)) {
      // If the store cannot say, the list stays pending, and deleting its files reports the error.
      if (await this.files.exists(list).catch(() => true)) return;
      this.pending.delete(list);
      this.done.add(list);
    }
  }

  /** Returns the updates, and one more that records the snapshots which they remove. */
  recorded(base: Metadata, updates: Update[]): Update[] {
    const ids = new Set(
      updates.flatMap((one) => (one.action === "remove-snapshots" ? one["snapshot-ids"].map(String) : [])),
    );
    if (ids.size === 0) return updates;
    for (const snapshot of base.snapshots ?? [])
      if (ids.has(`${snapshot["snapshot-id"]}`)) this.pending.add(snapshot["manifest-list"]);
    const stored = JSON.stringify({ format: FORMAT, lists: this.pendingIn(base) });
    return [...updates, { action: "set-properties", updates: { [PROPERTY]: stored } }];
  }

  /** A file that `table` does not need is never needed again, since every commit builds on the newest snapshots. */
  async deleteFiles(table: Metadata): Promise<void> {
    const { warehouse, files } = this;
    const pending = this.pendingIn(table);
    const kept = new Set(table.snapshots?.map((snapshot) => snapshot["manifest-list"]));
    const removed = pending.filter((list) => !kept.has(list));
    const lists: string[] = [];
    const manifests = new Map<string, Manifest>();
    for (const list of removed) {
      if (!(await files.exists(list))) continue;
      lists.push(list);
      for (const one of await readManifests(warehouse, { "manifest-list": list } as Snapshot))
        manifests.set(one.manifest_path, one);
    }
    const numbers = [...manifests.values()].map(({ sequence_number }) => sequence_number).sort((a, b) => a - b);
    const [first = 0, last = 0] = [numbers[0], numbers.at(-1)];
    const unused = await files.unusedMetadata(table, [...manifests.keys()], { first, last });
    const content = new Set<string>();
    for (const address of unused) {
      const manifest = manifests.get(address) as Manifest;
      if (!(await files.exists(address))) continue;
      for (const { data_file } of await readEntries(warehouse, manifest)) content.add(data_file.file_path);
    }
    await files.delete(table, await files.unusedContent(table, [...content], { first: 0, last }));
    await files.delete(table, unused);
    await files.delete(table, lists);
    for (const list of pending) this.pending.delete(list);
    for (const list of removed) this.done.add(list);
  }
}
