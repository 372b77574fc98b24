import { messageOf, UsageError, unreachable } from "../../core/errors.js";
import { Outages } from "../../core/outage.js";
import type { Runtime } from "../../core/runtime.js";
import { requestId } from "../../rows/identify.js";
import { runToEnd } from "../finite.js";
import type { LoadHistory } from "../mark.js";
import type { Lease, Load, Partition, RowBatch, Source, SourceMetadata } from "../source.js";
import type { RowNeeds } from "../spec.js";
import { checkAccess } from "./access.js";
import type { Address } from "./address.js";
import { Database, QueryError } from "./database.js";
import type { Ask } from "./dialect.js";
import { fingerprintOf } from "./fingerprint.js";
import { Changes, type Increment, type Planning, type Sieve } from "./incremental/changes.js";
import { canGoOn, refuseRepeats, type Scope, settingsOf, standingOf } from "./incremental/standing.js";
import { LoadJournal, type PlannedLoad } from "./journal.js";
import { inLanes } from "./lanes.js";
import type { DatabaseOptions } from "./options.js";
import type { RangeTopic } from "./range-topic.js";
import type { KeyRange } from "./ranges.js";
import { rowMaker } from "./rows.js";
import { Split } from "./split.js";
import { SourceTable } from "./table.js";

const NEVER = new AbortController().signal;
const NO_HISTORY: LoadHistory = { keepers: [], others: [], selection: undefined };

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
/** A direct copy makes no lookup, so its batches can be small. Their rows are then garbage before the collector has to move them. */
const DIRECT_BATCH_ROWS = 500;

export class DatabaseSource implements Source {
  private readonly database: Database;
  private readonly outages: Outages;
  private table!: SourceTable;
  private split: Split | undefined;
  private changes: Changes | undefined;
  private newSieve: (() => Sieve) | undefined;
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
    const { split, incremental } = options;
    const found = await this.describe();
    // In a table with no key, equal rows are numbered within their range.
    const also = [incremental?.column, found.key.length === 0 ? split?.column : undefined];
    const table = found.alsoReading(also.filter((name) => name !== undefined));
    this.table = table;
    // The mark would pass a row that no range reads.
    this.split = split && new Split(table, incremental ? { ...split, nulls: true } : split);
    this.changes = incremental && new Changes(table, incremental, this.runtime.log);
    const description = `${options.query ? "the query" : `table ${options.table}`} of ${database.description}`;
    return { description, schema: table.schema, key: table.key };
  }

  async verify(): Promise<void> {
    await this.options.topic?.verify();
  }

  async begin(signal: AbortSignal, history?: LoadHistory): Promise<Load> {
    const { topic, load: name } = this.options;
    this.load = topic ? await topic.latest() : await this.plan(signal, history);
    if (name !== undefined && name !== this.load.name)
      throw new UsageError(
        `the topic has the ranges of the load ${this.load.name}. "rowcall split --load ${name}" comes first.`,
      );
    if (this.load.of !== this.fingerprint)
      throw new UsageError(`the load ${this.load.name} was split for another table or other columns`);
    this.newSieve = this.changes?.sieves(this.load);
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
    const { address, split, where, incremental } = this.options;
    const choosing = where || incremental ? [where, incremental] : [];
    return fingerprintOf([address.database, this.table.qualifiedName.from, this.table.schema, split, ...choosing]);
  }

  private async describe(): Promise<SourceTable> {
    const { database, options } = this;
    const { dialect, description } = database;
    const ask: Ask = (query) =>
      database.rows(query, NEVER).catch((error) => {
        throw unreachable(description, error);
      });
    const blame = (key: string) => (error: unknown) => {
      if (!(error instanceof QueryError)) throw error;
      throw new UsageError(`${description} refuses source.${key}: ${messageOf(error.cause)}`);
    };
    if (options.query) return SourceTable.ofQuery(dialect, ask, options.query, options.select).catch(blame("query"));
    const found = await SourceTable.describe(dialect, ask, { ...options, schema: options.address.schema });
    if (!found) throw new UsageError(`${description} has no table "${options.table}" that this user can see`);
    if (options.where) await ask(found.countQuery(() => "1 = 0")).catch(blame("where"));
    return checkAccess(found, options.needs, ask, this.runtime.log);
  }

  /** Resumes the unfinished load, or plans a new one. A named load is reused even if it has finished. */
  private async plan(signal: AbortSignal, history = NO_HISTORY): Promise<PlannedLoad> {
    const { log } = this.runtime;
    const { load: name, journalPath } = this.options;
    const { fingerprint } = this;
    const journal = new LoadJournal(journalPath);
    const { load, isFinished } = journal;
    const isAsked = load && (name === undefined ? !isFinished : name === load.name);
    const fits = isAsked && (isFinished || load.of === fingerprint);
    if (fits && canGoOn(load, this.scope(history), history, journal)) {
      log("info", isFinished ? "this load has finished" : "resuming a load", {
        load: load.name,
        ranges: load.ranges,
        stored: journal.done.size,
      });
      this.journal = journal;
      this.done = isFinished ? new Set(load.keyRanges.keys()) : journal.done;
      return { ...load, of: fingerprint };
    }
    // The journal of this load is lost, but the sinks remember its name.
    const published = history.keepers.every(({ mark }) => mark && mark.load === name) && history.keepers[0]?.mark;
    if (published) {
      log("info", "this load has finished", { load: name });
      return {
        name: published.load,
        version: "",
        startedAt: published.startedAt,
        ranges: 0,
        of: fingerprint,
        keyRanges: [],
      };
    }
    if (load && !isFinished) {
      const cause = fits ? "the settings or the sinks have" : "the table or its split has";
      log("warn", `the load ${load.name} is left unfinished${isAsked ? `, since ${cause} changed` : ""}`);
    }
    const earlier = [load, ...history.keepers.map(({ mark }) => mark)].map((one) => (one?.startedAt ?? 0) + 1);
    const startedAt = Math.max(Date.now(), ...earlier);
    const named = { name: name ?? new Date(startedAt).toISOString(), startedAt };
    const increment = await this.increment(named, history, journal, signal);
    const ask: Ask = (query) => this.outages.waitOut(signal, () => this.database.rows(query, signal));
    const keyRanges = (await this.split?.ranges(ask, log, this.changes?.upFrom(increment.from))) ?? [{}];
    const version = fingerprintOf([fingerprint, keyRanges, ...(increment.mark ? [increment.mark.id] : [])]);
    const parts = { ranges: keyRanges.length, of: fingerprint, keyRanges, idsHoldSplit: true };
    const planned = { ...named, version, ...parts, ...increment };
    journal.begin(planned);
    this.journal = journal;
    log("info", "a new load", { load: planned.name, ranges: planned.ranges });
    return planned;
  }

  private scope(history: LoadHistory): Scope {
    return { settings: settingsOf(this.options, history), kind: this.changes?.kind };
  }

  private async increment(
    load: Planning["load"],
    history: LoadHistory,
    journal: LoadJournal,
    signal: AbortSignal,
  ): Promise<Increment> {
    if (!this.changes) return {};
    const scope = this.scope(history);
    const standing = standingOf(scope, history, journal);
    refuseRepeats(standing, history, journal);
    const ask: Planning["ask"] = (query, map) =>
      this.outages.waitOut(signal, async () => {
        const mapped = [];
        for await (const batch of this.database.batches(query, signal)) mapped.push(...batch.map(map));
        return mapped;
      });
    return this.changes.plan({ load, settings: scope.settings, standing, history, ask });
  }

  /** 0 if the database has no statistics, or if the load reads only a part of the table. */
  private async estimateRows(signal: AbortSignal): Promise<number> {
    const { from, upTo } = this.split?.bounds ?? {};
    const isPart = from || upTo || this.options.where || this.options.query || this.load?.since;
    const query = isPart ? undefined : this.database.dialect.estimate?.(this.table.qualifiedName);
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
    const { table, split, changes, options, read, load } = this;
    const sieve = this.newSieve?.();
    // Under `incremental`, a scan includes the rows whose split column is null, as loads do.
    const isWhole = !load && options.incremental && !range.from && !range.upTo;
    const conditions = [isWhole ? undefined : split?.where(range), changes?.upFrom(load?.from)];
    const query = table.rowsQuery(conditions, sieve?.select);
    const { ids, isDirectCopy } = options.needs;
    // A version of a row has the same id in every incremental load, so no failed load or lost mark pays for it twice.
    const series = changes ? "version" : `load\n${load?.name}`;
    const idOf = ids ? (row: string): string => requestId(`${options.pipeline}\n${series}\n${row}`) : undefined;
    const identity = { idOf, isVersioned: !!changes, hashesUnchosen: !load || !!load.idsHoldSplit };
    const makeRow = rowMaker(table, { isDirectCopy: isDirectCopy && !!load, ...identity });
    // An outage before the first rows is waited out here. A later outage restarts the partition.
    const [batches, first] = await this.outages.waitOut(signal, async () => {
      const started = this.database.batches(query, signal, isDirectCopy ? DIRECT_BATCH_ROWS : undefined);
      return [started, await started.next()] as const;
    });
    // Offsets start at the time in microseconds, so that two reads of a range never share one.
    let nextOffset = isDirectCopy || !load ? 0 : Date.now() * 1000;
    let rowsRead = 0;
    try {
      for (let next = first; !next.done; next = await batches.next()) {
        const cells = next.value;
        // Equal rows are numbered as they are made, so those that the sieve drops are made too.
        const made = cells.map((one) => makeRow(one, nextOffset++));
        const rows = sieve ? made.filter((_, at) => sieve.passes(cells[at] ?? [])) : made;
        read.rows += rows.length;
        rowsRead += rows.length;
        yield { rows, nextOffset, remaining: this.remainingInLane(), last: false };
      }
    } finally {
      read.rows -= rowsRead;
      await batches.return(undefined);
    }
    sieve?.end();
    read.ranges++;
    read.rows += rowsRead;
    read.rowsOfWhole += rowsRead;
    isRead?.();
  }
}
