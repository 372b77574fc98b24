import { createHash } from "node:crypto";
import { DeletedRows, targetOf } from "../../clients/iceberg/deleted-rows.js";
import { Uploads } from "../../clients/iceberg/files/uploads.js";
import { type ContentFile, readEntries, readManifests } from "../../clients/iceberg/manifests.js";
import { findLosers, type Losers } from "../../clients/iceberg/merge.js";
import { type Catalog, currentSchema, headOf, MAIN, type Metadata } from "../../clients/iceberg/metadata.js";
import { rewriteFiles } from "../../clients/iceberg/partitions/rewrite.js";
import { BoundSpec } from "../../clients/iceberg/partitions/spec.js";
import { type Change, filesOf } from "../../clients/iceberg/snapshot.js";
import { recordFromIceberg } from "../../clients/iceberg/types.js";
import type { Warehouse } from "../../clients/iceberg/warehouse.js";
import { UsageError } from "../../core/errors.js";
import { type Field, type RecordType, recordOf } from "../../types/type.js";
import type { IcebergOptions } from "./options.js";

const REMOVED_AT_ONCE = 8;

export interface StrategyOptions {
  name: string;
  strategy: IcebergOptions["strategy"];
  /** Deduplicates new rows. A merge also matches them against the table's rows. */
  key: Field[];
  /** About how many keys a merge holds in memory. */
  groupRows?: number;
}

/**
 * Turns new files into a change of the main branch, for each attempt at one commit. New files hold their rows in the
 * order of storing, whatever their partitions, so the merge comes first. Then the rows that are left move into partitions.
 */
export class Strategy {
  /** The table's sequence number at each attempt. */
  private readonly attempts: number[] = [];
  /** Files that the commit may leave out. */
  private readonly candidates = new Set<string>();
  private rewritten: { digest: string; files: ContentFile[] } | undefined;

  constructor(
    private readonly warehouse: Warehouse,
    private readonly options: StrategyOptions,
  ) {}

  async changeOf(table: Metadata, files: ContentFile[]): Promise<Change> {
    this.attempts.push(table["last-sequence-number"]);
    const unplaced = files.map((file) => ({ ...file, spec_id: undefined, partition: [] }));
    const { added, present } = await this.losersOf(table, unplaced);
    const { isPartitioned } = new BoundSpec(table);
    for (const { file, isAll } of added) if (isPartitioned || isAll) this.candidates.add(file.file_path);

    const kept = added.filter(({ isAll }) => !isAll);
    const data = isPartitioned ? await this.inPartitions(table, kept) : kept.map(({ file }) => file);
    const uploads = new Uploads(this.warehouse, (address) => this.candidates.add(address));
    for (const rows of isPartitioned ? present : [...present, ...kept])
      if (rows.isChanged && !rows.isAll) await uploads.add(rows.toFile(table));
    const add = [...data, ...(await uploads.finish())];

    if (this.options.strategy === "insert_overwrite") return { add, removes: () => true };
    if (present.length === 0) return { add };
    // A file with no rows left is removed. So is a delete file that a new one replaces.
    const changed = new Map(present.map((rows) => [rows.file.file_path, rows]));
    return { add, removes: (file) => !!changed.get(file.file_path)?.isAll || changed.has(targetOf(file) ?? "") };
  }

  /**
   * Call this once the rows are known to be committed, by this writer or by another. It removes the files whose rows were
   * copied, and those of attempts that lost. A file that cannot be removed stays as an orphan.
   */
  async removeUnused(catalog: Pick<Catalog, "load">): Promise<void> {
    const { warehouse, candidates, attempts } = this;
    const [since = 0] = attempts;
    if (candidates.size === 0) return;
    try {
      const table = await catalog.load();
      // A catalog that answers from a stale cache would show none of the new files.
      if (!table || table["last-sequence-number"] <= Math.max(...attempts)) return;
      // A tag on a staged snapshot, which has no parent, keeps the staged files in use.
      const named = Object.keys(table.refs ?? {}).map((ref) => ref !== MAIN && headOf(table, ref));
      // An attempt whose answer was lost may have landed, so only the table can say which files it has taken.
      for (const snapshot of table.snapshots ?? []) {
        const after = named.includes(snapshot) && !snapshot["parent-snapshot-id"] ? -1 : since;
        for (const manifest of snapshot["sequence-number"] > after ? await readManifests(warehouse, snapshot) : []) {
          if (manifest.sequence_number <= after) continue;
          for (const { data_file } of await readEntries(warehouse, manifest)) candidates.delete(data_file.file_path);
        }
      }
    } catch {
      // The rows are stored, so this must not fail the run.
      return;
    }
    await this.remove([...candidates]);
  }

  /** Stops at the first file that cannot be removed. */
  private async remove(addresses: string[]): Promise<void> {
    const removeOne = async (address: string): Promise<void> => {
      const { store, key } = await this.warehouse.locate(address);
      await store.remove(key);
    };
    while (addresses.length > 0)
      await Promise.all(addresses.splice(-REMOVED_AT_ONCE).map(removeOne)).catch(() => addresses.splice(0));
  }

  private async losersOf(table: Metadata, files: ContentFile[]): Promise<Losers> {
    const { warehouse } = this;
    const { strategy, name, key, groupRows } = this.options;
    if (key.length === 0 || files.length === 0)
      return { added: files.map((file) => new DeletedRows(file)), present: [] };
    const present = strategy === "insert_overwrite" ? [] : await filesOf(warehouse, headOf(table, MAIN));
    const winner = strategy === "merge_upsert" ? "last" : "first";
    return findLosers(present, files, { warehouse, table, name, key, winner, groupRows });
  }

  /** After a conflict, the earlier attempt's files serve again if they hold the same rows. */
  private async inPartitions(table: Metadata, inputs: DeletedRows[]): Promise<ContentFile[]> {
    const hash = createHash("sha256").update(`${table["default-spec-id"]}`);
    for (const { file, bits } of inputs) hash.update(file.file_path).update(bits);
    const digest = hash.digest("hex");
    if (this.rewritten?.digest !== digest) {
      const written: string[] = [];
      const onWrite = (address: string): unknown => written.push(address);
      const options = { warehouse: this.warehouse, table, schema: writableColumns(table), onWrite };
      const files = await rewriteFiles(options, inputs).catch(async (error) => {
        // No commit has named these. Another worker may have published the load, and removed the inputs.
        await this.remove(written);
        throw error;
      });
      for (const address of written) this.candidates.add(address);
      this.rewritten = { digest, files };
    }
    return this.rewritten.files;
  }
}

/** Leaves out the columns of types that rowcall cannot write, which no new file has. */
function writableColumns(table: Metadata): RecordType {
  return recordOf(
    currentSchema(table).fields.flatMap((field) => {
      try {
        return recordFromIceberg([field], table.location).fields;
      } catch (error) {
        if (error instanceof UsageError) return [];
        throw error;
      }
    }),
  );
}
