import { counted } from "../../../core/counts.js";
import { messageOf, UsageError } from "../../../core/errors.js";
import { TableDeletes } from "../deleted-rows.js";
import {
  type ContentFile,
  DATA,
  EQUALITY_DELETES,
  type ManifestEntry,
  partitionKey,
  readEntries,
  readManifests,
} from "../manifests.js";
import { currentSchema, headOf, MAIN, type Metadata, type Update } from "../metadata.js";
import { rewriteFiles } from "../partitions/rewrite.js";
import { nextSnapshot } from "../snapshot.js";
import { recordFromIceberg } from "../types.js";
import { branchUpdates } from "../updates.js";
import type { Warehouse } from "../warehouse.js";
import { CompactionJournal } from "./compaction-journal.js";
import { danglingDeletes, isUnchanged, planCompaction } from "./compaction-plan.js";
import { historyOf } from "./retention.js";
import type { TableFiles } from "./table-files.js";

const COMMIT_TRIES = 5;
/** Planning reads every manifest, so a table with many files is looked at only every so many commits. */
const PLANNING = { filesPerCommit: 500, mostCommits: 100 };

interface CompactionContext {
  warehouse: Warehouse;
  files: TableFiles;
  name: string;
  load(): Promise<Metadata>;
  commit(base: Metadata, updates: Update[]): Promise<boolean>;
  warnOnce(message: string): void;
}

interface Rewrite {
  journal: CompactionJournal;
  replaced: ContentFile[];
  added: ContentFile[];
}

/** Rewrites small files of main into larger ones, in a commit that changes no row. */
export class Compaction {
  private readonly unreadable = new Set<string>();
  private commitsToSkip = 0;

  constructor(private readonly context: CompactionContext) {}

  /** Returns whether it found work. */
  async run(): Promise<boolean> {
    const { files, load, name, warnOnce } = this.context;
    if (this.commitsToSkip-- > 0) return false;
    const table = await load();
    const entries = await this.entriesOf(table);
    this.commitsToSkip = Math.min(PLANNING.mostCommits, Math.floor(entries.length / PLANNING.filesPerCommit));
    if (entries.some(({ data_file }) => data_file.content === EQUALITY_DELETES))
      warnOnce(`${name} has equality deletes, so rowcall compacts only the files that are newer than those`);
    const rewrite = await this.rewrite(table, entries);
    if (!rewrite) return false;
    this.commitsToSkip = 0;
    // If this throws, the commit may still arrive, so the files must stay.
    await this.commit(rewrite, table, entries);
    await rewrite.journal.discard(await load(), files);
    return true;
  }

  private async rewrite(table: Metadata, entries: ManifestEntry[]): Promise<Rewrite | undefined> {
    const { warehouse, files, name } = this.context;
    const mayRewrite = ({ file_format, file_path, spec_id }: ContentFile): boolean =>
      file_format.toUpperCase() === "PARQUET" &&
      spec_id === table["default-spec-id"] &&
      !this.unreadable.has(file_path);
    const groups = planCompaction(entries, mayRewrite);
    const first = groups[0]?.[0] ?? danglingDeletes(entries, new Set())[0];
    if (!first) return undefined;
    const journal = CompactionJournal.begin(table, first.file_path);
    const recording = journal.recording(warehouse);
    const deletes = new TableDeletes(
      warehouse,
      entries.map(({ data_file }) => data_file),
    );
    const added: ContentFile[] = [];
    for (const group of groups) {
      try {
        const schema = recordFromIceberg(currentSchema(table).fields, name);
        const inputs = [];
        for (const file of group) inputs.push(await deletes.of(file));
        const written = await rewriteFiles({ warehouse: recording, table, schema }, inputs);
        // A file from Hive may lack its partition's columns, which readers then take from the manifest.
        if (new Set([...group, ...written].map(partitionKey)).size > 1)
          throw new UsageError("their rows do not have the values of their partition");
        added.push(...written);
      } catch (error) {
        // The first error says more. A journal that stays is discarded by a later run.
        await journal.discard(table, files).catch(() => {});
        if (!(error instanceof UsageError)) throw error;
        await this.leaveOut(group, error);
        return this.rewrite(table, entries);
      }
    }
    return { journal, replaced: groups.flat(), added };
  }

  /** Leaves out the files that have no field ids, or else the whole group. */
  private async leaveOut(group: ContentFile[], error: UsageError): Promise<void> {
    const { warehouse, name, warnOnce } = this.context;
    const withoutIds: ContentFile[] = [];
    for (const file of group)
      await warehouse.readParquet(file.file_path, async ({ namesById }) => {
        if (namesById.size === 0) withoutIds.push(file);
      });
    const left = withoutIds.length > 0 ? withoutIds : group;
    for (const { file_path } of left) this.unreadable.add(file_path);
    warnOnce(`rowcall does not compact ${counted(left.length, "file")} of ${name}: ${messageOf(error)}`);
  }

  /** Gives up if another writer has removed one of the files, or deleted rows of one. */
  private async commit({ journal, replaced, added }: Rewrite, base: Metadata, planned: ManifestEntry[]): Promise<void> {
    const { commit, warehouse, load } = this.context;
    const paths = new Set(replaced.map(({ file_path }) => file_path));
    for (let tries = 0; tries < COMMIT_TRIES; tries++) {
      const table = await load();
      if (isRolledBack(base, table)) return;
      const entries = await this.entriesOf(table);
      const removed = new Set([...paths, ...danglingDeletes(entries, paths).map(({ file_path }) => file_path)]);
      if (!removed.has(journal.replaces) || !isUnchanged(replaced, planned, entries)) return;
      const snapshot = await nextSnapshot(
        journal.recording(warehouse),
        table,
        { parent: headOf(table, MAIN), branch: MAIN },
        { add: added, removes: ({ file_path }) => removed.has(file_path), operation: "replace" },
        { "rowcall.upkeep": "compaction" },
      );
      if (await commit(table, branchUpdates(table, { branch: MAIN, snapshot }))) return;
    }
  }

  private async entriesOf(table: Metadata): Promise<ManifestEntry[]> {
    const { warehouse } = this.context;
    const entries: ManifestEntry[][] = [];
    for (const manifest of await readManifests(warehouse, headOf(table, MAIN)))
      entries.push((await readEntries(warehouse, manifest)).map(withoutStatistics));
    return entries.flat();
  }
}

/** Statistics would take most of the memory. A delete file keeps its own, which name its data file. */
function withoutStatistics(entry: ManifestEntry): ManifestEntry {
  const { content, file_path, file_format, spec_id, partition, record_count, file_size_in_bytes } = entry.data_file;
  if (content !== DATA) return entry;
  return {
    ...entry,
    data_file: { content, file_path, file_format, spec_id, partition, record_count, file_size_in_bytes },
  };
}

/** A rollback can bring back files that were gone. While they were, another writer may have discarded this compaction. */
function isRolledBack(base: Metadata, table: Metadata): boolean {
  const attached = new Set([MAIN, ...Object.keys(table.refs ?? {})].flatMap((ref) => historyOf(table, ref)));
  return !!table.snapshots?.some((one) => one["sequence-number"] > base["last-sequence-number"] && !attached.has(one));
}
