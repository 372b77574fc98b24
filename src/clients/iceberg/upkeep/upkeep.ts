// Keeps a table small, after each commit. policy.ts says what is wanted. compaction.ts rewrites small files,
// retention.ts chooses the snapshots to expire, and removed-snapshots.ts deletes the files that only those needed.

import { FatalError, isDenied, messageOf } from "../../../core/errors.js";
import type { Log } from "../../../core/runtime.js";
import { readManifests } from "../manifests.js";
import { type Catalog, MAIN, type Metadata, type Snapshot, type Update } from "../metadata.js";
import type { Warehouse } from "../warehouse.js";
import { Compaction } from "./compaction.js";
import { CompactionJournal } from "./compaction-journal.js";
import {
  allowsDeletes,
  DEFAULT_SNAPSHOTS,
  missingProperties,
  type Policy,
  policyOf,
  type UpkeepOptions,
} from "./policy.js";
import { MAX_REMOVED, RemovedSnapshots } from "./removed-snapshots.js";
import { expiredSnapshots, historyOf, isByRowcall } from "./retention.js";
import { canonical, TableFiles } from "./table-files.js";
import { writersProperties } from "./writers.js";

const TRIES = 3;
const MAX_SKIPPED_COMMITS = 64;
/** A topic waits for upkeep, so one commit expires no more snapshots than this. */
const EXPIRED_AT_ONCE = 200;
/** While a load is staged, the files of its replaced snapshots are deleted so many snapshots at a time. */
const STAGED_BATCH = 50;
/** Other engines do not notice that they have committed in the place of a deleted metadata file. */
const SHARED_METADATA_MS = 3_600_000;

type Step =
  | "compact"
  | "expire the snapshots of"
  | "delete the unused files of"
  | "look for unfinished compactions of"
  | "delete the old metadata of";

export interface UpkeepContext extends UpkeepOptions {
  name: string;
  log: Log;
  /** Throws if the table is no longer the one that is written. */
  load(): Promise<Metadata>;
}

/** Only `commit` throws. A step of upkeep that fails is logged, and tried again after later commits. */
export class Upkeep {
  private readonly files: TableFiles;
  private readonly removed: RemovedSnapshots;
  private readonly compaction: Compaction;
  private readonly warned = new Set<string>();
  private readonly failures = new Map<Step, { count: number; skips: number }>();
  /** The snapshots whose commits were refused. */
  private lost: Snapshot[] = [];
  /** The highest sequence number that the table is known to have reached. */
  private reached = 0;
  private isFirstCommit = true;
  private mayHaveJournals = true;

  constructor(
    private readonly catalog: Catalog,
    private readonly warehouse: Warehouse,
    private readonly context: UpkeepContext,
  ) {
    this.files = new TableFiles(warehouse);
    this.removed = new RemovedSnapshots(warehouse, this.files);
    const { files, load, commitOwn: commit, warnOnce } = this;
    this.compaction = new Compaction({ warehouse, files, name: context.name, load, commit, warnOnce });
  }

  /** As the catalog's `commit`. It also notes the files that the commit, or its refusal, leaves unused. */
  async commit(base: Metadata, updates: Update[]): Promise<boolean> {
    if (!this.policyOf(base)) return this.catalog.commit(base, updates);
    // Otherwise a series of short runs would carry each other's finished work in the record.
    if (this.isFirstCommit) await this.removed.forgetDeleted(base);
    this.isFirstCommit = false;
    this.reached = Math.max(this.reached, base["last-sequence-number"]);
    const isCommitted = await this.catalog.commit(base, this.removed.recorded(base, updates));
    const added = updates.find((update) => update.action === "add-snapshot")?.snapshot;
    if (added && isCommitted) this.reached = Math.max(this.reached, added["sequence-number"]);
    else if (added) this.lost = [...this.lost, added].slice(-MAX_REMOVED);
    return isCommitted;
  }

  /** `base` is the table before the commit. Nothing is compacted or expired while a load is only staged. */
  async afterCommit(base: Metadata, kind: "staged" | "batch"): Promise<void> {
    const policy = this.policyOf(base);
    if (policy && kind === "batch") await this.maintain(policy);
    else if (policy && this.removed.pendingIn(base).length >= STAGED_BATCH) await this.deleteUnused();
    await this.deleteOldMetadata(base);
  }

  /** Goes on until no more snapshots are due. */
  async finish(): Promise<void> {
    this.failures.clear();
    const table = await this.step("expire the snapshots of", async () => {
      await this.catalog.settle?.();
      return this.load();
    });
    if (!table) return;
    const policy = this.policyOf(table);
    for (let hasMore = true; policy && hasMore; ) hasMore = await this.maintain(policy);
    await this.deleteOldMetadata();
  }

  /** Returns whether more snapshots are due. */
  private async maintain({ keep, compacts }: Policy): Promise<boolean> {
    const { warehouse, files, load } = this;
    if (compacts && (await this.step("compact", () => this.compaction.run())) !== false) this.mayHaveJournals = true;
    const hasMore = keep !== undefined && (await this.step("expire the snapshots of", () => this.expire(keep)));
    await this.deleteUnused();
    if (this.mayHaveJournals)
      await this.step("look for unfinished compactions of", async () => {
        await CompactionJournal.discardEnded((await load()).location, load, warehouse, files);
        this.mayHaveJournals = false;
      });
    return !!hasMore;
  }

  private async expire(keep: number): Promise<boolean> {
    for (let tries = 0; tries < TRIES; tries++) {
      const table = await this.load();
      const due = expiredSnapshots(table, keep, Date.now());
      this.explainExtra(table, due);
      const expired = due.slice(0, EXPIRED_AT_ONCE);
      const properties = { ...missingProperties(table), ...writersProperties(table, expired) };
      // Catalogs that are built on older versions of Iceberg take one id in each update.
      const updates = expired.map(
        (one): Update => ({ action: "remove-snapshots", "snapshot-ids": [one["snapshot-id"]] }),
      );
      if (Object.keys(properties).length > 0) updates.push({ action: "set-properties", updates: properties });
      if (updates.length === 0) return false;
      if (!(await this.commitOwn(table, updates))) continue;
      const oldest = expired[0]?.["manifest-list"];
      if ((await this.load()).snapshots?.some((one) => one["manifest-list"] === oldest))
        throw new Error("the catalog accepts their removal, and keeps them");
      return due.length > expired.length;
    }
    this.context.log("info", `other writers keep committing to ${this.context.name}, so its snapshots expire later`);
    return false;
  }

  private deleteUnused(): Promise<void> {
    return this.step("delete the unused files of", async () => {
      const table = await this.load();
      await this.removed.deleteFiles(table);
      // Once its sequence number is used up, a snapshot can no longer be committed.
      for (const snapshot of this.lost.filter((one) => one["sequence-number"] <= table["last-sequence-number"])) {
        await this.deleteLost(table, snapshot);
        this.lost = this.lost.filter((one) => one !== snapshot);
      }
    });
  }

  /** The snapshot's data files are not touched, since the next attempt commits them. */
  private async deleteLost(table: Metadata, snapshot: Snapshot): Promise<void> {
    const { files } = this;
    const { "manifest-list": list, "sequence-number": number } = snapshot;
    // A refusal can come after the commit has landed. The snapshot is then kept, or removed like any other.
    if (this.removed.pendingIn(table).includes(list) || !(await files.exists(list))) return;
    const own = (await readManifests(this.warehouse, snapshot)).flatMap((manifest) =>
      `${manifest.added_snapshot_id}` === `${snapshot["snapshot-id"]}` ? manifest.manifest_path : [],
    );
    await files.delete(table, await files.unusedMetadata(table, [...own, list], { first: number, last: number }));
  }

  private deleteOldMetadata(known?: Metadata): Promise<void> {
    return this.step("delete the old metadata of", async () => {
      if (!this.catalog.deleteOldMetadata) return;
      const table = known ?? (await this.load());
      const isShared = !historyOf(table, MAIN).every(isByRowcall);
      await this.catalog.deleteOldMetadata(table, isShared ? SHARED_METADATA_MS : 0);
    });
  }

  /** An outdated table, as from a catalog's cache, would make the files of newer snapshots look unused. */
  private readonly load = async (): Promise<Metadata> => {
    const table = await this.context.load();
    if (table["last-sequence-number"] < this.reached) throw new Error("the catalog answers with an outdated table");
    this.reached = table["last-sequence-number"];
    return table;
  };

  private readonly commitOwn = async (base: Metadata, updates: Update[]): Promise<boolean> => {
    const isCommitted = await this.commit(base, updates);
    await this.catalog.settle?.();
    return isCommitted;
  };

  /** Returns undefined if the work has failed, or waits after an earlier failure. */
  private async step<T>(step: Step, work: () => Promise<T>): Promise<T | undefined> {
    const failed = this.failures.get(step);
    if (failed && failed.skips-- > 0) return undefined;
    for (let tries = 1; ; tries++) {
      try {
        const outcome = await work();
        this.failures.delete(step);
        return outcome;
      } catch (error) {
        // Another writer's upkeep may have deleted a file while it was read.
        if (error instanceof FatalError && !isDenied(error) && tries < TRIES) continue;
        const count = (failed?.count ?? 0) + 1;
        this.failures.set(step, { count, skips: Math.min(2 ** (count - 1) - 1, MAX_SKIPPED_COMMITS) });
        const advice = isDenied(error)
          ? "Grant that right, or the table keeps growing."
          : "rowcall tries again after a later commit.";
        const reason = messageOf(error).replace(/\.$/, "");
        this.context.log("warn", `cannot ${step} ${this.context.name}: ${reason}. The rows are stored. ${advice}`);
        return undefined;
      }
    }
  }

  private policyOf(table: Metadata): Policy | undefined {
    const { name, keep_snapshots, compact } = this.context;
    const policy = policyOf(table, this.context);
    const count = table.snapshots?.length ?? 0;
    if (policy?.keep === undefined && keep_snapshots === undefined && count > 2 * DEFAULT_SNAPSHOTS)
      this.warnOnce(
        `${name} has over ${2 * DEFAULT_SNAPSHOTS} snapshots, and rowcall expires none by default in this table. Set "keep_snapshots" in the sink to a number, or to "all" if another tool expires them.`,
      );
    if (!policy) return undefined;
    const place = (address: string): string => canonical(address).replace(/\/+$/, "");
    if (this.catalog.location && place(this.catalog.location) !== place(table.location)) {
      this.warnOnce(
        `${name} says that its files are in ${table.location}, so it may be a copy, and gets no upkeep. Name that as the sink's "location".`,
      );
      return undefined;
    }
    if (allowsDeletes(table)) return policy;
    if (typeof keep_snapshots === "number" || compact)
      this.warnOnce(
        `${name} has gc.enabled=false, so "keep_snapshots" and "compact" have no effect. Remove that property, or these keys.`,
      );
    return undefined;
  }

  private explainExtra(table: Metadata, due: Snapshot[]): void {
    const { name, keep_snapshots } = this.context;
    const expired = new Set(due);
    if (
      typeof keep_snapshots === "number" &&
      historyOf(table, MAIN)
        .slice(keep_snapshots)
        .some((one) => !expired.has(one))
    )
      this.noteOnce(
        "info",
        `${name} keeps more than ${keep_snapshots} snapshots, for a tag, a branch or its history.expire settings`,
      );
  }

  private readonly warnOnce = (message: string): void => this.noteOnce("warn", message);

  private noteOnce(level: "info" | "warn", message: string): void {
    if (!this.warned.has(message)) this.context.log(level, message);
    this.warned.add(message);
  }
}
