import { setTimeout as sleep } from "node:timers/promises";
import type { ContentFile } from "../../clients/iceberg/manifests.js";
import { type Catalog, checkFeatures, headOf, MAIN, type Metadata } from "../../clients/iceberg/metadata.js";
import { type Change, filesOf, nextSnapshot } from "../../clients/iceberg/snapshot.js";
import { branchUpdates } from "../../clients/iceberg/updates.js";
import { Upkeep, type UpkeepContext } from "../../clients/iceberg/upkeep/upkeep.js";
import type { Warehouse } from "../../clients/iceberg/warehouse.js";
import { backoffMs } from "../../core/clock.js";
import { FatalError, OutageError } from "../../core/errors.js";
import type { Load } from "../../sources/source.js";
import { Checkpoint } from "./checkpoint.js";
import { Strategy, type StrategyOptions } from "./strategy.js";

const MAX_CONFLICTS = 30;

export interface WriteOptions extends StrategyOptions, Omit<UpkeepContext, "load"> {
  uuid: string;
  pipeline: string;
  /** Undefined for a source with no end. */
  load: Load | undefined;
}

export function stagingBranchOf(pipeline: string): string {
  return `rowcall_${pipeline}`;
}

/** Updates the checkpoint, and returns the files to commit with it, or undefined if there is nothing to commit. */
type CheckpointUpdate = (checkpoint: Checkpoint) => Promise<ContentFile[] | undefined>;

/**
 * Commits one pipeline's files. A load's files gather on a staging branch, and reach main in one final commit. Each
 * attempt starts from the table's checkpoint, so a commit that already succeeded is never repeated.
 */
export class TableWriter {
  private readonly stagingBranch: string;
  private readonly upkeep: Upkeep;
  private lastCommit: Promise<unknown> = Promise.resolve();

  constructor(
    private readonly catalog: Catalog,
    private readonly warehouse: Warehouse,
    private readonly options: WriteOptions,
  ) {
    this.stagingBranch = stagingBranchOf(options.pipeline);
    this.upkeep = new Upkeep(catalog, warehouse, { ...options, load: () => this.table() });
  }

  async checkpoint(): Promise<Checkpoint> {
    return (await this.current()).checkpoint;
  }

  async add(step: CheckpointUpdate): Promise<void> {
    const { load } = this.options;
    const strategy = new Strategy(this.warehouse, this.options);
    const base = await this.untilCommitted(async (table, checkpoint) => {
      if (load && this.catalog.needsSnapshotOnMain && !headOf(table, MAIN)) {
        await this.commitBlank(table);
        return false;
      }
      const add = checkpoint.isPublished ? undefined : await step(checkpoint);
      if (!add) return true;
      if (!load) return this.commit(table, checkpoint, MAIN, await strategy.changeOf(table, add));
      return this.commit(table, checkpoint, this.stagingBranch, { add });
    });
    await strategy.removeUnused(this.catalog);
    await this.inTurn(() => this.upkeep.afterCommit(base, load ? "staged" : "batch"));
  }

  /** `check` throws if the load is incomplete. */
  async publish(check: (checkpoint: Checkpoint) => void): Promise<void> {
    const strategy = new Strategy(this.warehouse, this.options);
    await this.untilCommitted(async (table, checkpoint) => {
      if (checkpoint.isPublished) return true;
      check(checkpoint);
      const staged = await filesOf(
        this.warehouse,
        checkpoint.isContinued ? headOf(table, this.stagingBranch) : undefined,
      );
      checkpoint.isPublished = true;
      return this.commit(table, checkpoint, MAIN, await strategy.changeOf(table, staged));
    });
    await strategy.removeUnused(this.catalog);
    await this.finish();
  }

  /** Does all the upkeep that is due, also what a killed run has left undone. */
  finish(): Promise<void> {
    return this.inTurn(() => this.upkeep.finish());
  }

  private async table(): Promise<Metadata> {
    const { name, uuid } = this.options;
    const table = await this.catalog.load();
    if (table?.["table-uuid"] !== uuid) throw new FatalError(`the table ${name} has been dropped or replaced`);
    checkFeatures(table, name);
    return table;
  }

  private async current(): Promise<{ table: Metadata; checkpoint: Checkpoint }> {
    const { name, pipeline, load } = this.options;
    const table = await this.table();
    const checkpoint = new Checkpoint(table, pipeline, load);
    if (load && checkpoint.isContinued && !checkpoint.isPublished && !headOf(table, this.stagingBranch))
      throw new FatalError(
        `the branch ${this.stagingBranch} of ${name} has been removed, and the load with it. --load names a new one.`,
      );
    return { table, checkpoint };
  }

  /** Runs one commit at a time, because concurrent commits would only conflict. */
  private inTurn<T>(work: () => Promise<T>): Promise<T> {
    const done = this.lastCommit.then(work);
    this.lastCommit = done.catch(() => {});
    return done;
  }

  /** Returns the table that the last attempt began with. */
  private untilCommitted(attempt: (table: Metadata, checkpoint: Checkpoint) => Promise<boolean>): Promise<Metadata> {
    return this.inTurn(async () => {
      for (let conflicts = 1; conflicts <= MAX_CONFLICTS; conflicts++) {
        const { table, checkpoint } = await this.current();
        const isDone = await attempt(table, checkpoint).catch(async (error) => {
          if (error instanceof FatalError && (await this.hasLostSnapshots(table))) return false;
          throw error;
        });
        if (isDone) {
          await this.catalog.settle?.();
          return table;
        }
        await sleep(backoffMs(conflicts, 20, 1000));
      }
      throw new OutageError("other writers keep committing first");
    });
  }

  /** If so, another writer's upkeep may have deleted a file while an attempt was reading it. */
  private async hasLostSnapshots(base: Metadata): Promise<boolean> {
    const kept = new Set((await this.table()).snapshots?.map((snapshot) => snapshot["manifest-list"]));
    return [MAIN, this.stagingBranch].some((branch) => {
      const head = headOf(base, branch);
      return !!head && !kept.has(head["manifest-list"]);
    });
  }

  /** Gives main a snapshot with no rows, so that no reader takes the staged one for the table. */
  private async commitBlank(table: Metadata): Promise<void> {
    const notes = { "rowcall.pipeline": this.options.pipeline };
    const snapshot = await nextSnapshot(this.warehouse, table, { parent: undefined, branch: MAIN }, { add: [] }, notes);
    await this.upkeep.commit(table, branchUpdates(table, { branch: MAIN, snapshot }));
  }

  private async commit(table: Metadata, checkpoint: Checkpoint, branch: string, change: Change): Promise<boolean> {
    const { pipeline, load } = this.options;
    const parent = branch === MAIN || checkpoint.isContinued ? headOf(table, branch) : undefined;
    const notes = { "rowcall.pipeline": pipeline, ...(load && { "rowcall.load": load.name }) };
    const snapshot = await nextSnapshot(this.warehouse, table, { parent, branch }, change, notes);
    const drop = load && this.stagingBranch;
    return this.upkeep.commit(
      table,
      branchUpdates(table, { branch, snapshot, properties: checkpoint.properties, drop }),
    );
  }
}
