import { hash } from "node:crypto";
import { UsageError, unreachable } from "../../core/errors.js";
import { Outages } from "../../core/outage.js";
import type { Runtime } from "../../core/runtime.js";
import { requestId } from "../../rows/identify.js";
import { runToEnd } from "../finite.js";
import type { Lease, Load, Partition, RowBatch, Source, SourceMetadata } from "../source.js";
import type { RowNeeds } from "../spec.js";
import { checkAccess } from "./access.js";
import type { Address } from "./address.js";
import { Database } from "./database.js";
import type { Cell, Query } from "./dialect.js";
import { LoadJournal, type PlannedLoad } from "./journal.js";
import { inLanes } from "./lanes.js";
import type { DatabaseOptions } from "./options.js";
import type { RangeTopic } from "./range-topic.js";
import type { KeyRange } from "./ranges.js";
import { rowMaker } from "./rows.js";
import { Split } from "./split.js";
import { SourceTable } from "./table.js";

const NEVER = new AbortController().signal;

interface TableOptions extends DatabaseOptions {
  address: Address;
  journalPath: string;
  /** The value of --load. */
  load?: string;
  pipeline: string;
  needs: RowNeeds;
  topic?: RangeTopic;
}

/** Reads a table, treating each range as a partition. An interrupted range is read again from its start. */
export class DatabaseSource implements Source {
  private readonly database: Database;
  private readonly outages: Outages;
  private table!: SourceTable;
  private split: Split | undefined;
  private journal: LoadJournal | undefined;
  private load: Omit<PlannedLoad, "keyRanges"> | undefined;
  private done = new Set<number>();
  /** `ranges` counts the ranges that were read to their end, and `rowsOfWhole` their rows. */
  private readonly read = { rows: 0, ranges: 0, rowsOfWhole: 0 };
  private estimatedRows = 0;

  constructor(
    private readonly options: TableOptions,
    private readonly runtime: Runtime,
  ) {
    this.database = new Database(options.address, options.needs.allRows, runtime.log);
    this.outages = new Outages(this.database.description, runtime);
  }

  get ownedFirstPartition(): boolean {
    return this.options.topic?.ownedFirstPartition ?? true;
  }

  async open(): Promise<SourceMetadata> {
    const { database, options } = this;
    const ask = (query: Query): Promise<Cell[][]> =>
      database.rows(query, NEVER).catch((error) => {
        throw unreachable(database.description, error);
      });
    const found = await SourceTable.describe(database.dialect, ask, { ...options, schema: options.address.schema });
    if (!found) throw new UsageError(`${database.description} has no table "${options.table}" that this user can see`);
    const table = await checkAccess(found, options.needs, ask, this.runtime.log);
    this.table = table;
    this.split = options.split && new Split(table, options.split);
    return { description: `table ${options.table} of ${database.description}`, schema: table.schema, key: table.key };
  }

  async verify(): Promise<void> {
    await this.options.topic?.verify();
  }

  async begin(signal: AbortSignal): Promise<Load> {
    const { topic, load: name } = this.options;
    this.load = topic ? await topic.latest() : await this.plan(signal);
    if (name !== undefined && name !== this.load.name)
      throw new UsageError(
        `the topic has the ranges of the load ${this.load.name}. "rowcall split --load ${name}" comes first.`,
      );
    if (this.load.of !== this.fingerprint)
      throw new UsageError(`the load ${this.load.name} was split for another table or other columns`);
    if (!topic) this.estimatedRows = await this.estimateRows(signal);
    return this.load;
  }

  skipRanges(ranges: Set<number>): void {
    this.done = ranges;
  }

  /** Plans a load, and hands its ranges to the topic. */
  async publish(signal: AbortSignal): Promise<Load> {
    const load = await this.plan(signal);
    if (!this.journal?.isFinished) await this.options.topic?.send(load, this.options.split?.partitions ?? 1);
    await this.finish();
    return load;
  }

  async run(lease: (partition: Partition) => Lease, stop: AbortSignal): Promise<void> {
    const { topic, split, needs } = this.options;
    // A sink that commits whole ranges starts each read of a range afresh.
    const earlierRows = needs.isDirectCopy ? "discarded" : "kept";
    const runRange = async (
      id: number,
      range: KeyRange,
      lane: number,
      signal: AbortSignal,
      isRead?: () => void,
    ): Promise<boolean> =>
      this.done.has(id) ||
      runToEnd({ id, lane, earlierRows }, (reading) => this.batches(range, reading, isRead), lease, signal);
    if (topic) return topic.run(this.load?.startedAt ?? 0, runRange, stop);

    const { journal } = this;
    // A load that has finished may have been planned for other columns.
    const ranges = journal?.load?.of === this.fingerprint ? journal.load.keyRanges : [];
    const runOwn = async (id: number, lane: number, isRead: () => void): Promise<void> => {
      if (await runRange(id, ranges[id] ?? {}, lane, stop, needs.order ? undefined : isRead)) journal?.note(id);
    };
    await inLanes(
      [...ranges.keys()].filter((id) => !this.done.has(id)),
      split?.partitions ?? 1,
      runOwn,
      stop,
    );
  }

  async finish(): Promise<void> {
    if (!this.journal?.isFinished) this.journal?.finish();
  }

  share(): number {
    return this.options.topic?.share() ?? 1;
  }

  async *scan(): ReturnType<Source["scan"]> {
    for await (const { rows } of this.batches(this.split?.bounds ?? {}, NEVER)) yield { partition: 0, rows };
  }

  async locate(): Promise<never> {
    throw new UsageError(
      'each run of a table is a new load, so there is no range to replay. "--failed" calls the failures again.',
    );
  }

  async close(): Promise<void> {
    this.database.close();
    await this.options.topic?.close();
  }

  private get fingerprint(): string {
    const { address, split } = this.options;
    return digest([address.database, this.table.qualifiedName.from, this.table.schema, split]);
  }

  /** Resumes the unfinished load, or plans a new one. A named load is reused even if it has finished. */
  private async plan(signal: AbortSignal): Promise<PlannedLoad> {
    const { log } = this.runtime;
    const { load: name, journalPath } = this.options;
    const journal = new LoadJournal(journalPath);
    this.journal = journal;
    const { load, isFinished } = journal;
    const isAsked = load && (name === undefined ? !isFinished : name === load.name);
    if (isAsked && (isFinished || load.of === this.fingerprint)) {
      log("info", isFinished ? "this load has finished" : "resuming a load", {
        load: load.name,
        ranges: load.ranges,
        stored: journal.done.size,
      });
      this.done = isFinished ? new Set(load.keyRanges.keys()) : journal.done;
      return { ...load, of: this.fingerprint };
    }
    if (load && !isFinished)
      log(
        "warn",
        `the load ${load.name} is left unfinished${isAsked ? ", since the table or its split has changed" : ""}`,
      );
    const startedAt = Math.max(Date.now(), (load?.startedAt ?? 0) + 1);
    const ask = (query: Query): Promise<Cell[][]> =>
      this.outages.waitOut(signal, () => this.database.rows(query, signal));
    const keyRanges = (await this.split?.ranges(ask, log)) ?? [{}];
    const { fingerprint } = this;
    const planned = {
      name: name ?? new Date(startedAt).toISOString(),
      version: digest([fingerprint, keyRanges]),
      startedAt,
      ranges: keyRanges.length,
      of: fingerprint,
      keyRanges,
    };
    journal.begin(planned);
    log("info", "a new load", { load: planned.name, ranges: planned.ranges });
    return planned;
  }

  /** 0 if the database has no statistics, or if bounds select only a part of the table. */
  private async estimateRows(signal: AbortSignal): Promise<number> {
    const { from, upTo } = this.split?.bounds ?? {};
    const query = from || upTo ? undefined : this.database.dialect.estimate?.(this.table.qualifiedName);
    // The figure only feeds the progress display, so a failure must not stop the load.
    const rows = query && (await this.database.rows(query, signal).catch(() => undefined));
    return Number(rows?.[0]?.[0]) || 0;
  }

  /** Each lane's share of the rows that are left: by the table's statistics, and by the ranges read once there are some. */
  private remainingInLane(): number {
    const { read, load, done, options } = this;
    const ranges = load?.ranges ?? 0;
    const [toRead, rangesLeft] = [ranges - done.size, ranges - done.size - read.ranges];
    const rowsPerRange = read.ranges ? read.rowsOfWhole / read.ranges : this.estimatedRows / (ranges || 1);
    const lanes = Math.max(1, Math.min(options.split?.partitions ?? 1, rangesLeft));
    return Math.max(0, Math.round((rowsPerRange * toRead - read.rows) / lanes));
  }

  private async *batches(range: KeyRange, signal: AbortSignal, isRead?: () => void): AsyncGenerator<RowBatch> {
    const { table, split, options, read, load } = this;
    const query = table.rowsQuery(split?.where(range) ?? { sql: "", values: [] });
    const { ids, isDirectCopy } = options.needs;
    const idOf = ids
      ? (row: string): string => requestId(`${options.pipeline}\nload\n${load?.name}\n${row}`)
      : undefined;
    const makeRow = rowMaker(table, { isDirectCopy: isDirectCopy && !!load, idOf });
    // An outage before the first rows is waited out here. A later outage restarts the partition.
    const [batches, first] = await this.outages.waitOut(signal, async () => {
      const started = this.database.batches(query, signal);
      return [started, await started.next()] as const;
    });
    // Offsets start at the time in microseconds, so that two reads of a range never share one.
    let nextOffset = isDirectCopy || !load ? 0 : Date.now() * 1000;
    const firstOffset = nextOffset;
    try {
      for (let next = first; !next.done; next = await batches.next()) {
        const rows = next.value.map((cells) => makeRow(cells, nextOffset++));
        read.rows += rows.length;
        yield { rows, nextOffset, remaining: this.remainingInLane(), last: false };
      }
    } finally {
      await batches.return(undefined);
    }
    read.ranges++;
    read.rowsOfWhole += nextOffset - firstOffset;
    isRead?.();
  }
}

function digest(value: unknown): string {
  return hash("sha256", JSON.stringify(value)).slice(0, 16);
}
