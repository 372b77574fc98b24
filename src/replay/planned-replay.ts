// A replay runs a plan again over a range of offsets, the stored failures (failed-source.ts) or the outdated results
// (outdated-rows.ts). Its results carry a revision. register.ts lets workers and restarts agree on which replay they are running.

import { Claims } from "../actors/claims.js";
import type { LedgerContext, PartitionLedger } from "../actors/ledger.js";
import { ledgerOf } from "../actors/refresh-ledger.js";
import { unlessAborted } from "../core/abort.js";
import { UsageError } from "../core/errors.js";
import { Outages } from "../core/outage.js";
import type { Runtime } from "../core/runtime.js";
import { requestCheckOf } from "../leftovers/leftover-count.js";
import { hasherOf } from "../plan/api.js";
import { createQueryable, createSource, sourceContext, storedRowSchema } from "../plan/components.js";
import { failedRowsOfFile, forReplay } from "../plan/for-replay.js";
import type { Plan } from "../plan/plan.js";
import { openRefresher } from "../plan/refresh.js";
import { type CheckedSource, checkSource } from "../plan/source-check.js";
import { type StaleFailures, staleFailures } from "../plan/stale-failures.js";
import { ResultSchema } from "../rows/result-schema.js";
import { fieldsOf, type Row } from "../rows/row.js";
import type { Task } from "../rows/task.js";
import { type QueryableSink, readsBack, refsOf, type Sink } from "../sinks/sink.js";
import type { Bounds } from "../sources/bounds.js";
import type { Source } from "../sources/source.js";
import type { ReadOptions } from "../sources/spec.js";
import { FailedSource, lastFailureAt, undoneIn } from "./failed-source.js";
import { type FailureKinds, failuresSql } from "./failures-sql.js";
import { Mender } from "./mender.js";
import type { Replay, ReplayRequest } from "./options.js";
import { OutdatedRows } from "./outdated-rows.js";
import { type Registered, ReplayRegister } from "./register.js";
import { ScannedSource } from "./scanned-source.js";

/** A dry run holds so many stored responses at once. */
const MENDED_AT_ONCE = 100;

/** What a replay changes in a run, once its source is open. */
interface ReplayParts {
  ledger: Pick<LedgerContext, "replay" | "requests">;
  outdated?: OutdatedRows;
  mender?: Mender;
}

/** Finds or begins a replay, and adapts the plan to it. */
export class PlannedReplay {
  /** Known once the source is open. */
  private typing: CheckedSource | undefined;

  private constructor(
    /** With the replay's own consumer group, and tasks that carry its revision. */
    readonly plan: Plan,
    readonly replay: Registered & { force: boolean },
    private readonly request: ReplayRequest,
    private readonly sink: QueryableSink,
    private readonly register: ReplayRegister,
    private readonly answered: WeakSet<Row>,
    private readonly runtime: Runtime,
  ) {}

  /** Joins the replay that the request stands for. With `dry` nothing is made or recorded. */
  static async open(
    plan: Plan,
    request: ReplayRequest,
    bounds: Bounds,
    dry: boolean,
    runtime: Runtime,
  ): Promise<PlannedReplay> {
    if (request.outdated) checkOutdated(plan, bounds);
    const sink = await createQueryable(plan, new ResultSchema());
    try {
      const hasResults = await sink.connect();
      if ((request.failed || request.outdated) && !hasResults) throw new UsageError(`${plan.name} has no results yet`);
      if (!dry) await sink.open();
      const range = request.failed || isScanned(plan, request) ? undefined : await rangeOf(plan, bounds, runtime);
      const fingerprint = request.outdated ? hasherOf(plan)?.fingerprint : undefined;
      const register = new ReplayRegister(sink.connection, sink.table, request, range?.of, fingerprint);
      const failures = request.failed ? failuresSql(sink, failureKinds(plan, request)) : undefined;
      const failedUntil = request.refreshesBefore ?? (failures && (await lastFailureAt(sink, failures)));
      const planned = { bounds, range, lastFailureAt: failedUntil };
      const found = await register.find();
      if (found && !request.revision && !request.refreshesBefore) runtime.log("warn", describeFound(found));
      const replay =
        found ??
        (dry ? { ...planned, revision: Number.MAX_SAFE_INTEGER, finished: false } : await register.begin(planned));
      const force = !!request.force;
      const failedRowsOf = request.failed ? failedRowsOfFile(plan, sink, replay.revision, runtime) : undefined;
      const answered = new WeakSet<Row>();
      const marks = { hasNewKey: force || !!request.outdated, answered };
      return new PlannedReplay(
        forReplay(plan, replay.revision, marks, register.key, failedRowsOf),
        { ...replay, force },
        request,
        sink,
        register,
        answered,
        runtime,
      );
    } catch (error) {
      await sink.close();
      throw error;
    }
  }

  /** Whether the request would join a replay that was begun. */
  static async isUnfinished(plan: Plan, request: ReplayRequest): Promise<boolean> {
    const sink = await createQueryable(plan, new ResultSchema());
    try {
      return (
        (await sink.connect()) && !!(await new ReplayRegister(sink.connection, sink.table, request, undefined).find())
      );
    } finally {
      await sink.close();
    }
  }

  async createSource(options: ReadOptions): Promise<Source> {
    const { plan, replay, sink, runtime } = this;
    if (isScanned(plan, this.request)) return new ScannedSource(await createSource(plan, options, runtime));
    if (!this.request.failed) return createSource(plan, { ...options, range: replay.range }, runtime);
    const decoder = await plan.source.createDecoder?.(sourceContext(plan, options, runtime));
    // If no row could be decoded so far, only the registry knows the columns.
    const isRegistered = plan.source.typing.schemaMayComeLater && !plan.schema;
    const schema = (await storedRowSchema(plan, sink)) ?? (isRegistered ? await decoder?.open() : undefined);
    const metadata = { description: "", key: await this.primaryKey(), schema };
    const isFiltered = (partition: number, row: Row): boolean => !!this.typing?.identify(partition, row).isFiltered;
    const hasFiles = plan.source.hasEnd && plan.source.stableOffsets;
    const hasComputedId =
      !plan.source.commitsOffsets &&
      plan.expressions.fields.some(({ name }) => plan.id?.some((field) => `${field}.`.startsWith(`${name}.`)));
    const kinds = failureKinds(plan, this.request);
    return new FailedSource(
      sink,
      { ...replay, kinds, hasFiles, hasComputedId, metadata, decoder, answered: this.answered, isFiltered },
      runtime,
    );
  }

  /** In a replay of a file's failures: how many of them the file no longer has as they were stored. */
  async staleFailures(): Promise<StaleFailures | undefined> {
    const { plan, replay, request, sink, runtime } = this;
    if (!request.failed || replay.finished || !plan.source.isReadable?.()) return undefined;
    // The replay needs no file, so a file that cannot be read must not stop it.
    return staleFailures(plan, sink, undoneIn(replay, failuresSql(sink, "results")), runtime).catch(() => undefined);
  }

  /** Whether every row that the replay calls is stored as failed already. */
  get hasOnlyFailures(): boolean {
    return !!this.request.failed;
  }

  get rowsFrom(): "failures" | undefined {
    return this.request.failed ? "failures" : undefined;
  }

  /** Whether the replay reads every row of the source. */
  get isWhole(): boolean {
    const { from, to, partitions } = this.replay.bounds;
    return !this.request.failed && !from && !to && !partitions;
  }

  /** `leader` is the run's own leading sink, which has every column. The caller must close `outdated`. */
  async parts(typing: CheckedSource, leader: Sink, signal: AbortSignal): Promise<ReplayParts> {
    const { plan, replay, request, runtime } = this;
    this.typing = typing;
    if (request.failed && readsBack(leader))
      return { ledger: { replay }, mender: new Mender(leader, plan.expressions.columns, plan.secrets, runtime) };
    const check = request.outdated ? requestCheckOf(plan, typing) : undefined;
    if (!check) return { ledger: { replay } };
    const outdated = new OutdatedRows(check, replay.revision);
    if (check.hasId) await this.settle(outdated, typing, signal);
    const wants = outdated.wants.bind(outdated);
    return { ledger: { replay: { ...replay, wants }, requests: check.wanted }, outdated };
  }

  /** Reads the whole source, also outside the replay's range, since any row with an id can make its result current. */
  private async settle(outdated: OutdatedRows, { identify }: CheckedSource, signal: AbortSignal): Promise<void> {
    const { plan, sink, runtime } = this;
    const outages = new Outages(sink.description, runtime);
    const source = await createSource(plan, { toEnd: true }, { ...runtime, log() {} });
    try {
      await source.open();
      for await (const { partition, rows } of source.scan()) {
        signal.throwIfAborted();
        const tasks = rows.map((row) => identify(partition, row)).filter(({ isFiltered }) => !isFiltered);
        const ask = () => unlessAborted(sink.storedVersions(partition, refsOf(tasks), outdated.check.wanted), signal);
        if (tasks.length > 0) outdated.settle(tasks, await outages.waitOut(signal, ask));
      }
    } finally {
      await source.close();
    }
  }

  /** Only a merge that names no key of its own makes a replay of failures ask the database. */
  private async primaryKey(): Promise<string[] | undefined> {
    const { plan, runtime } = this;
    if (!plan.source.hasPrimaryKey || !plan.sinks.some(({ needsPrimaryKey }) => needsPrimaryKey)) return undefined;
    const source = await createSource(plan, { toEnd: true }, runtime);
    return (await source.open().finally(() => source.close())).key;
  }

  /** How many rows the replay would call, and how many it would skip. It reads them, and changes nothing. */
  async count(limit = Number.POSITIVE_INFINITY): Promise<{ rows: number; to_call: number; calls: number }> {
    const { plan, replay, sink, runtime } = this;
    if (replay.finished) return { rows: 0, to_call: 0, calls: 0 };
    const { signal } = new AbortController();
    const source = await this.createSource({ toEnd: true });
    const counts = { rows: 0, to_call: 0 };
    let parts: ReplayParts | undefined;
    let refresher: LedgerContext["refresher"];
    try {
      const metadata = await source.open();
      const typing = checkSource(plan, metadata, runtime);
      const { identify, applySchema = (task) => task } = typing;
      const watched = (await sink.connect()) ? [{ sink, outages: new Outages(sink.description, runtime) }] : [];
      parts = await this.parts(typing, sink, signal);
      const run = { ...runtime, typing, key: metadata.key, leader: sink, rowsFrom: this.rowsFrom };
      refresher = await openRefresher(
        plan,
        { ...run, replay: { ...replay, ...parts.ledger.replay, isDry: true } },
        signal,
      );
      const context = { watched, claims: plan.isById ? new Claims() : undefined, refresher, ...parts.ledger };
      const ledgers = new Map<number, PartitionLedger>();
      for await (const { partition, rows } of source.scan()) {
        const ledger = ledgers.get(partition) ?? ledgerOf({ id: partition }, context);
        ledgers.set(partition, ledger);
        const { calls } = await ledger.backlog(
          rows.map((row) => identify(partition, row)).filter(({ isFiltered }) => !isFiltered),
          signal,
        );
        counts.rows += rows.length;
        const callable = calls.map(applySchema).filter(isCallable);
        counts.to_call += callable.length;
        for (let at = 0; parts.mender && at < callable.length; at += MENDED_AT_ONCE)
          counts.to_call -= await parts.mender.countMendable(callable.slice(at, at + MENDED_AT_ONCE), signal);
        parts.outdated?.forgetCalls();
      }
    } finally {
      parts?.outdated?.close();
      refresher?.close();
      await source.close();
    }
    counts.to_call = Math.min(counts.to_call, limit);
    return { ...counts, calls: Math.ceil(counts.to_call / plan.rowsPerCall) * plan.requests.length };
  }

  /** Runs `work`, unless the replay has finished. A replay with no consumer group runs in one process at a time. */
  async unlessFinished<T>(work: () => Promise<T>): Promise<T | undefined> {
    const { plan, replay, request } = this;
    if (replay.finished) return undefined;
    if (plan.sinks[0]?.isSingleProcess || (plan.source.group && !request.failed)) return work();
    const release = await this.register.hold(replay, this.runtime);
    return release && work().finally(release);
  }

  finish(): Promise<void> {
    return this.register.finish(this.replay);
  }

  close(): Promise<void> {
    return this.sink.close();
  }
}

function failureKinds({ refresh }: Plan, { refreshesBefore }: ReplayRequest): FailureKinds {
  if (!refresh) return "results";
  return refreshesBefore === undefined ? "both" : "refreshes";
}

/** A table has no offsets to make a range of. */
function isScanned({ source }: Plan, { outdated }: ReplayRequest): boolean {
  return !!outdated && !source.stableOffsets;
}

function checkOutdated({ name, requests, source, id }: Plan, { from, to, partitions }: Bounds): void {
  if (requests.length === 0) throw new UsageError(`${name} makes no request, so none of its results can be outdated`);
  if (source.stableOffsets) return;
  if (!id)
    throw new UsageError(
      `--outdated needs "id" for a ${source.noun}. Without it, each new load of "rowcall run" calls every row again.`,
    );
  if (from || to || partitions)
    throw new UsageError(
      `a ${source.noun} has no offsets, so --outdated takes no --from, --to or --partitions. "where" can choose rows.`,
    );
}

function describeFound({ revision, finished, range }: Registered): string {
  const begun = `begun at ${new Date(revision * 1000).toISOString()}`;
  if (finished) return `this replay, ${begun}, has finished`;
  const offsets = range?.ends
    .flatMap((end, id) => (end > 0 ? `${id}: ${range.starts[id]} to ${end}` : []))
    .slice(0, 12);
  return `going on with the replay ${begun}${offsets ? `, of the offsets ${offsets.join(", ")}` : ""}. --restart begins a new one`;
}

function isCallable({ row, refusal }: Task): boolean {
  try {
    return !refusal && !!fieldsOf(row);
  } catch {
    return false;
  }
}

async function rangeOf(plan: Plan, bounds: Bounds, runtime: Runtime): Promise<Replay["range"]> {
  const source = await createSource(plan, { toEnd: true }, runtime);
  try {
    await source.open();
    return await source.locate?.(bounds);
  } finally {
    await source.close();
  }
}
