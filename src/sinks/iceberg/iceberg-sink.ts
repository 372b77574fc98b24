import { type Catalog, checkFeatures, type Metadata } from "../../clients/iceberg/metadata.js";
import { BoundSpec } from "../../clients/iceberg/partitions/spec.js";
import { schemaOf } from "../../clients/iceberg/types.js";
import { NEW_TABLE_PROPERTIES } from "../../clients/iceberg/upkeep/policy.js";
import type { Warehouse } from "../../clients/iceberg/warehouse.js";
import { FatalError, messageOf, OutageError, UsageError } from "../../core/errors.js";
import { groupedBy } from "../../core/grouped.js";
import type { Log } from "../../core/runtime.js";
import type { Result } from "../../rows/result.js";
import type { ResultSchema } from "../../rows/result-schema.js";
import type { Epochs, Load } from "../../sources/source.js";
import { type Batching, type Ledger, type LoadTaker, type RowRef, refOf, type Sink } from "../sink.js";
import { StoredVersions } from "../stored-versions.js";
import { AddedColumns } from "./added-columns.js";
import { type Checkpoint, latestLoad } from "./checkpoint.js";
import { ColumnMapping, givenFields } from "./columns.js";
import { CommitFiles } from "./commit-files.js";
import { overwriteRefusal, type RetryAdvice } from "./failed-rows.js";
import { LoadedFiles, type LoadedFilesPlan } from "./loaded-files.js";
import type { IcebergOptions } from "./options.js";
import { offsetsOf, type Pack, packOf, withoutRows } from "./pack.js";
import { checkPartitioning, specOf } from "./partitioning.js";
import { RangeSet } from "./range-set.js";
import { Replayed, type ReplayedPlan } from "./replayed.js";
import { TableWriter, type WriteOptions } from "./table-writer.js";

interface IcebergPlan extends IcebergOptions, ReplayedPlan, LoadedFilesPlan {
  pipeline: string;
  /** The columns of the pipeline's `id`, where a load or a refresh may bring an id again. */
  id: string[] | undefined;
  retry: RetryAdvice;
  selection: string | undefined;
}

const CREATE_TRIES = 3;
const STORED = { ok: true, revision: 0 };

interface PartitionState {
  origin: string;
  epochs: Epochs | undefined;
  committed: number;
  /** A range's files, until the range is committed. */
  pending: CommitFiles | undefined;
  gathered: RangeSet;
  failedRows: number;
}

/**
 * The ledger is a checkpoint that each commit carries. For a topic or a file, the checkpoint lists offsets. A table's rows
 * have no stable offsets, so each range of a table is committed whole or not at all.
 */
export class IcebergSink implements Sink<Pack>, Ledger, LoadTaker {
  readonly description: string;
  private opened: { table: Metadata; columns: ColumnMapping } | undefined;
  private readonly addedColumns: AddedColumns;
  private writer!: TableWriter;
  private load: Load | undefined;
  private known!: Checkpoint;
  private files!: LoadedFiles;
  private readonly partitions = new Map<number, PartitionState>();
  private replay: { results: Replayed; inserter: TableWriter } | undefined;
  /** By origin, the offsets of a file's failed rows, where those stop an overwrite. Each run reads the whole file, and so meets them all. */
  private readonly failedOffsets = new Map<string, Set<number>>();

  constructor(
    private readonly catalog: Catalog,
    private readonly warehouse: Warehouse,
    private readonly plan: IcebergPlan,
    private readonly resultSchema: ResultSchema,
    private readonly log: Log,
  ) {
    this.description = `${plan.table} in ${catalog.description}`;
    this.addedColumns = new AddedColumns(catalog, plan, resultSchema, log);
  }

  get batching(): Partial<Batching> {
    return { rows: this.byRanges ? 6000 : 250_000, interval: this.plan.interval, stalledMs: 60_000 };
  }

  get usesCurrentOffsets(): boolean {
    return !!this.load;
  }

  async connect(): Promise<boolean> {
    const { plan, resultSchema } = this;
    const table = await this.catalog.load();
    givenFields(resultSchema, plan.isCopy);
    if (!table && !plan.create_table)
      throw new UsageError(`there is no table ${this.description}. "create_table: true" makes it.`);
    if (!table) {
      // So that `check --connect` finds a wrong `partition_by`.
      if (plan.partition_by) specOf(schemaOf(givenFields(resultSchema, plan.isCopy)).schema, plan);
      return false;
    }
    checkFeatures(table, plan.table);
    checkPartitioning(table, plan);
    this.opened = { table, columns: new ColumnMapping(this.addedColumns.preview(table), resultSchema, plan) };
    return true;
  }

  async verify(): Promise<void> {
    this.addedColumns.announce();
    // A catalog chooses the place of a table that it has yet to make.
    const location = this.opened?.table.location ?? this.plan.location;
    if (!location || (!this.opened && this.warehouse.needsVendedKeys(location))) return;
    const { store, key } = await this.warehouse.locate(`${location}/`);
    const hasOwnCatalog = !this.plan.catalog;
    await store.verify({ folder: key, needsList: hasOwnCatalog, needsConditions: hasOwnCatalog });
  }

  async open(): Promise<void> {
    if (!(await this.connect())) await this.create();
    await this.addedColumns.commit(() => this.connect());
    // A catalog may hold a table whose bucket is not there.
    if (this.plan.create_bucket) await this.warehouse.make(`${this.parts.table.location}/`);
  }

  async begin(load: Load | undefined): Promise<Set<number> | undefined> {
    const { table: name, pipeline, revision } = this.plan;
    const { table, columns } = this.parts;
    this.load = load;
    this.files = new LoadedFiles(this.plan, load);
    const writing = {
      name,
      // Each reading of a table is a new load anyway.
      load: load && load.ranges === undefined ? this.loadOfFiles(load) : load,
      uuid: table["table-uuid"],
      pipeline: revision ? `${pipeline}+replay` : pipeline,
      ...this.mergeOptions(columns),
      keep_snapshots: this.plan.keep_snapshots,
      compact: this.plan.compact,
      log: this.log,
    };
    this.writer = new TableWriter(this.catalog, this.warehouse, writing);
    if (revision)
      this.replay = {
        results: await Replayed.open(this.plan, latestLoad(table, pipeline), this.log),
        inserter: new TableWriter(this.catalog, this.warehouse, { ...writing, strategy: "merge_insert" }),
      };
    this.known = await this.writer.checkpoint();
    this.files.checkRepeat(this.known, writing.strategy);
    const { isPublished, ranges } = this.known;
    const all = Array.from({ length: load?.ranges ?? 0 }, (_, range) => range);
    return this.byRanges ? new Set(all.filter((range) => isPublished || ranges.has(range))) : undefined;
  }

  start(partition: number, origin = "", epochs?: Epochs): void {
    // A record that is read again may be refreshed, so an offset of an earlier reading must not count as stored.
    const reading = this.plan.revision ?? (this.plan.refreshes && !this.load ? `+${Date.now()}` : "");
    this.partitions.set(partition, {
      origin: `${origin}${reading}`,
      epochs,
      committed: -1,
      pending: undefined,
      gathered: RangeSet.of([]),
      failedRows: 0,
    });
  }

  pack(partition: number, results: Result[]): Pack {
    const { columns } = this.parts;
    const replayed = this.replay?.results;
    const packing = {
      partition,
      origin: this.originOf(partition),
      holdsFailures: columns.holdsFailures && !this.refusesFailures,
      // A topic's packs are small and many, and would each need two buffers for each column.
      elements: this.byRanges ? columns.flatElements : undefined,
      offsetOf: (result: Result) => replayed?.placeOf(refOf(result)) ?? result.source_offset,
    };
    if (!replayed) return packOf(results, columns, packing);
    const sorted = replayed.sort(results);
    const [usual, ifAbsent] = [packOf(sorted.usual, columns, packing), packOf(sorted.ifAbsent, columns, packing)];
    return { ...usual, ifAbsent, error: usual.error ?? ifAbsent.error, bytes: usual.bytes + ifAbsent.bytes };
  }

  async store(packs: Pack[]): Promise<void> {
    for (const { error } of packs) if (error) throw error;
    if (this.byRanges) return this.gather(packs);
    await this.commit(packs, this.writer);
    const ifAbsent = packs.flatMap((pack) => (pack.ifAbsent?.bytes ? pack.ifAbsent : []));
    if (this.replay && ifAbsent.length > 0) await this.commit(ifAbsent, this.replay.inserter);
  }

  async beforeCommit(partition: number, offset: number, isEnd: boolean): Promise<void> {
    const own = this.partitions.get(partition);
    if (own && !this.load && !this.plan.revision) own.committed = offset;
    if (!isEnd || !this.byRanges) return;
    const refused = (this.refusesFailures && own?.failedRows) || 0;
    // The files of a refused range are never committed. Its failures are still uploaded, for the user to read.
    const files = (await (refused ? own?.pending?.upload() : own?.pending?.finish())) ?? [];
    await this.writer.add(async (checkpoint) => {
      if (checkpoint.ranges.has(partition) || checkpoint.failed[partition] === refused) return undefined;
      if (refused) checkpoint.failed[partition] = refused;
      else {
        delete checkpoint.failed[partition];
        checkpoint.ranges = checkpoint.ranges.with(RangeSet.of([partition]));
      }
      return files;
    });
    this.partitions.delete(partition);
  }

  async finish(): Promise<void> {
    const { load, plan } = this;
    if (!load) return this.writer.finish();
    const publishing = this.writer.publish((checkpoint) => {
      const ofFile = [...this.failedOffsets].flatMap(([origin, offsets]) => {
        const stored = checkpoint.offsetsOf(0, origin);
        return [...offsets].filter((offset) => !stored.has(offset));
      }).length;
      const failed = Object.values(checkpoint.failed).reduce((sum, rows) => sum + rows, ofFile);
      if (failed > 0) throw overwriteRefusal(failed, plan.table, this.parts.table.location, plan.retry);
      for (let range = 0; range < (load.ranges ?? 0); range++)
        if (!checkpoint.ranges.has(range))
          throw new FatalError(
            `${plan.table} lacks range ${range} of the load ${load.name}, and is left as it was. Begin a new load.`,
          );
      if (new BoundSpec(this.parts.table).isPartitioned)
        this.log("info", `moving the load's rows into the partitions of ${plan.table}`);
    });
    await publishing.catch(async (error) => {
      // A worker that publishes first removes the staged files, which this one may still be reading.
      if (!(error instanceof FatalError && (await this.writer.checkpoint()).isPublished)) throw error;
    });
  }

  /** A new owner asks this first, so here it learns what the previous owner has committed. */
  async highestOffset(partition: number): Promise<number> {
    if (this.byRanges) return -1;
    const origin = this.originOf(partition);
    if (this.files.mayHaveNewCommits(origin)) this.known = await this.writer.checkpoint();
    this.files.noteAsked(origin);
    if (this.files.holdsAllOf(this.known, origin)) return Number.POSITIVE_INFINITY;
    return this.known.offsetsOf(partition, origin).last;
  }

  async storedVersions(partition: number, rows: RowRef[]): Promise<StoredVersions> {
    const offsets = this.known.offsetsOf(partition, this.originOf(partition), this.epochsOf(partition));
    const held = new StoredVersions();
    const version = { ...STORED, revision: this.plan.revision ?? 0 };
    const holdsAll = this.files.holdsAllOf(this.known, this.originOf(partition));
    for (const row of rows)
      if (holdsAll || offsets.has(this.replay?.results.placeOf(row) ?? row.offset)) held.note(row.id, version);
    return held;
  }

  async close(): Promise<void> {
    await Promise.all([this.catalog.close(), this.warehouse.close()]);
  }

  private get parts(): NonNullable<IcebergSink["opened"]> {
    if (!this.opened) throw new Error("the sink is not open");
    return this.opened;
  }

  private get byRanges(): boolean {
    return this.load?.ranges !== undefined;
  }

  /** If so, a failed row does not count as stored, so the next run brings the row again, perhaps as a success. */
  private get refusesFailures(): boolean {
    return !!this.load && this.plan.strategy === "insert_overwrite" && !this.plan.allow_failed_rows;
  }

  private async create(): Promise<void> {
    const { location, create_bucket } = this.plan;
    const { schema, lastColumnId } = schemaOf(givenFields(this.resultSchema, this.plan.isCopy));
    // Before anything is made, since a key that the rows lack would only show afterwards.
    new ColumnMapping({ schemas: [schema], "current-schema-id": 0 } as Metadata, this.resultSchema, this.plan);
    const spec = specOf(schema, this.plan);
    if (create_bucket && location) await this.warehouse.make(`${location}/`);
    const table = { schema, lastColumnId, spec, properties: NEW_TABLE_PROPERTIES };
    // A request that failed may have made the table all the same, so the catalog is asked after each try.
    for (let tries = 1; ; tries++) {
      const outage = await this.catalog.create(table).catch((error) => {
        if (error instanceof OutageError) return error;
        throw error;
      });
      if (await this.connect()) return;
      if (tries === CREATE_TRIES)
        throw outage ?? new FatalError(`the table ${this.description} was made, and is not there`);
    }
  }

  /** Where the table may have a row's result already, even rows that are only added are merged, so that each has one. */
  private mergeOptions({ key, identity }: ColumnMapping): Pick<WriteOptions, "strategy" | "key"> {
    const { strategy, revision, id } = this.plan;
    if (key.length > 0) return { strategy, key };
    if (revision) return { strategy: identity.length > 0 ? "merge_upsert" : "append", key: identity };
    const merge = this.plan.refreshes ? "merge_upsert" : "merge_insert";
    return id ? { strategy: strategy === "append" ? merge : strategy, key: identity } : { strategy, key };
  }

  /** Under `refresh` the same bytes may bring other results, so each run loads them anew. */
  private loadOfFiles(load: Load): Load {
    const { refreshes, selection } = this.plan;
    if (!refreshes) return { ...load, selection };
    return { ...load, version: `${load.version} ${load.startedAt}`, selection: `run of ${load.startedAt}` };
  }

  private originOf(partition: number): string {
    return this.partitions.get(partition)?.origin ?? `${this.plan.revision ?? ""}`;
  }

  private epochsOf(partition: number): Epochs | undefined {
    return this.partitions.get(partition)?.epochs;
  }

  private newFiles(): CommitFiles {
    return new CommitFiles(this.parts.columns.schema, this.parts.table, this.warehouse, this.log);
  }

  /** Uploads come first, so that a call which an outage ends has added nothing. */
  private async gather(packs: Pack[]): Promise<void> {
    const partitions = groupedBy(packs, ({ partition }) => partition);
    for (const partition of partitions.keys()) await this.partitions.get(partition)?.pending?.upload();
    for (const [partition, rows] of partitions) {
      const own = this.partitions.get(partition);
      if (!own) throw new Error(`range ${partition} has rows after its end`);
      own.pending ??= this.newFiles();
      // A batch that comes from another sink is stored in parts, and begins again after an outage.
      const fresh = rows.map((pack) => withoutRows(pack, (offset) => own.gathered.has(offset)));
      own.gathered = own.gathered.with(offsetsOf(fresh));
      for (const { failures } of fresh) own.failedRows += failures.length;
      // The rows count as gathered already, so another try would skip them.
      await own.pending.add(fresh).catch((error) => {
        throw new FatalError(`cannot encode rows for ${this.description}: ${messageOf(error)}`, { cause: error });
      });
    }
  }

  private async commit(packs: Pack[], writer: TableWriter): Promise<void> {
    const { refusesFailures } = this;
    for (const { origin, failures } of refusesFailures ? packs : [])
      for (const { offset } of failures)
        this.failedOffsets.set(origin, (this.failedOffsets.get(origin) ?? new Set<number>()).add(offset));
    let written: { rows: number; pending: CommitFiles } | undefined;
    await writer.add(async (checkpoint) => {
      const fresh = packs.map((pack) => {
        const held = checkpoint.offsetsOf(pack.partition, pack.origin, this.epochsOf(pack.partition));
        return withoutRows(pack, (offset) => held.has(offset));
      });
      const rows = fresh.reduce((sum, { offsets, failures }) => sum + offsets.length + failures.length, 0);
      if (rows === 0) return undefined;
      if (written?.rows !== rows) {
        written = { rows, pending: this.newFiles() };
        await written.pending.add(fresh);
      }
      for (const [partition, own] of groupedBy(fresh, ({ partition }) => partition)) {
        const origin = own[0]?.origin ?? "";
        checkpoint.add(
          partition,
          origin,
          refusesFailures ? RangeSet.of(own.flatMap(({ offsets }) => offsets)) : offsetsOf(own),
          this.epochsOf(partition),
        );
        // A topic's offsets have gaps. Those below the group's need no telling apart.
        const { first = 0 } = checkpoint.offsetsOf(partition, origin);
        checkpoint.add(partition, origin, RangeSet.between(first, this.partitions.get(partition)?.committed ?? -1));
      }
      return written.pending.finish();
    });
  }
}
