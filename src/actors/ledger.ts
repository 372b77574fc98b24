import { unlessAborted } from "../core/abort.js";
import type { BatchLookup } from "../leftovers/moved-rows.js";
import type { Refresher, ReplayRule } from "../refresh/refresher.js";
import type { Result } from "../rows/result.js";
import type { Task } from "../rows/task.js";
import { isLedger, type RowRef, readsBack, refsOf, type WantedRequests } from "../sinks/sink.js";
import { needs, rankOf, type StoredVersion, StoredVersions } from "../sinks/stored-versions.js";
import type { Claims } from "./claims.js";
import type { OwnWrites, StoredRef } from "./read-back.js";
import type { WatchedSink } from "./writers.js";

export interface LedgerContext {
  /** The first leads. */
  watched: WatchedSink[];
  claims: Claims | undefined;
  ownWrites?: OwnWrites | undefined;
  replay?: ReplayRule;
  refresher?: Refresher | undefined;
  /** Sees each row that a replay or a refresh calls although it has a success. */
  onSuccessCalledAgain?: ((task: Task) => void) | undefined;
  /** Has the leading sink say which request each result answered. */
  requests?: WantedRequests | undefined;
  /** Sees the stored results of each batch. No row of the batch is called until it resolves. */
  onLookup?(lookup: BatchLookup, signal: AbortSignal): Promise<void>;
}

/** What a batch's rows still need. A row in none of these lists is skipped. */
export interface Backlog {
  /** No sink has them, or a replay wants another result. */
  calls: Task[];
  /** The leading sink has them, and another does not. */
  behind: StoredRef[];
  /** Results that need no call: read from another sink because the leader lacks them, or revised by a refresh. */
  restored: Result[];
  /** Another row has claimed their id. They are looked up again when the claim ends. */
  repeats: Task[];
}

/** A result that the leader gets must last this long there, so that the followers can copy it. */
const COPY_MS = 3_600_000;

/** The answer for rows above a sink's highest offset, which needs no lookup. */
const NONE = new StoredVersions();

/** One partition's view of which rows are done, for as long as one actor runs it. */
export class PartitionLedger {
  private readonly highestOffsets: (number | undefined)[] = [];
  /** Ids by the offset of the row that claimed them. */
  protected readonly claimed = new Map<number, string>();
  /** Whether the latest batch needed a lookup in a sink. The next batch most likely does the same. */
  isAsking = true;

  constructor(
    protected readonly partition: number,
    protected readonly context: LedgerContext,
  ) {}

  async backlog(tasks: Task[], signal: AbortSignal): Promise<Backlog> {
    const { watched, claims, replay, onLookup, onSuccessCalledAgain } = this.context;
    const claimed = claims ? tasks.filter(({ id, row }) => claims.take(id) && this.claimed.set(row.offset, id)) : tasks;
    const candidates = watched.length > 1 ? tasks : claimed;
    const backlog: Backlog = { calls: candidates, behind: [], restored: [], repeats: [] };
    // Any row with an id can show that its result is current, so `onLookup` must also see the rows that have no claim.
    const asked = onLookup ? tasks : candidates;
    if (asked.length === 0) return backlog;
    const answers = await Promise.all(watched.map((_, index) => this.heldBy(index, asked, signal)));
    this.isAsking = answers.some((held) => held && held !== NONE);
    const [leading = NONE, ...others] = answers;

    const isDone = (stored: StoredVersion | undefined): boolean =>
      !!stored && (!replay || stored.tried >= replay.revision || (stored.ok && !replay.force));
    const isOpen = (task: Task): boolean => {
      const stored = leading.get(task.id);
      return replay?.wants ? !!stored && replay.wants(task, stored) : !isDone(stored);
    };
    if (leading.size > 0 || replay?.wants) backlog.calls = candidates.filter(isOpen);
    const hasDone = backlog.calls.length < candidates.length && (claims || others.length > 0);
    const open = new Set(hasDone ? backlog.calls : []);
    for (const { id, row } of hasDone ? candidates.filter((task) => !open.has(task)) : []) {
      const current = leading.get(id);
      if (current && others.some((held) => needs(held, id, current, replay?.revision ?? 0)))
        backlog.behind.push({ id, offset: row.offset, rank: rankOf(current), isEarlier: true });
      this.release([row.offset]);
    }
    if (claimed.length < candidates.length) {
      backlog.repeats = backlog.calls.filter(({ row }) => !this.claimed.has(row.offset));
      backlog.calls = backlog.calls.filter(({ row }) => this.claimed.has(row.offset));
    }
    const recovered: Result[] = [];
    for (const [index, held] of others.entries()) {
      const rows = refsOf(backlog.calls.filter(({ id }) => !leading.has(id) && isDone(held?.get(id))));
      if (rows.length === 0) continue;
      const found = new Set<string>();
      const expired = new Set<string>();
      for (const result of await this.readFrom(watched[index + 1] as WatchedSink, rows, signal)) {
        const id = result.request_id;
        // The leader would delete an expired result again, so no other sink could be filled from it.
        if (!this.hasExpired(result)) backlog.restored.push(result);
        else if (others.some((own) => needs(own, id, result, replay?.revision ?? 0))) continue;
        else expired.add(id);
        found.add(id);
        recovered.push(result);
      }
      this.release(rows.filter(({ id }) => expired.has(id)).map(({ offset }) => offset));
      backlog.calls = backlog.calls.filter(({ id }) => !found.has(id));
    }
    if (onSuccessCalledAgain)
      for (const task of backlog.calls) if (leading.get(task.id)?.ok) onSuccessCalledAgain(task);
    if (!onLookup) return backlog;
    const lookup = {
      partition: this.partition,
      tasks,
      calls: backlog.calls,
      versions: withRestored(leading, recovered),
    };
    await unlessAborted(onLookup(lookup, signal), signal);
    return backlog;
  }

  release(offsets: Iterable<number>): void {
    if (this.claimed.size === 0) return;
    for (const offset of offsets) {
      const id = this.claimed.get(offset);
      if (id === undefined) continue;
      this.claimed.delete(offset);
      this.context.claims?.release(id);
    }
  }

  releaseAll(): void {
    this.release(this.claimed.keys());
  }

  protected hasExpired({ fetched_at }: Result): boolean {
    const { sink } = this.context.watched[0] as WatchedSink;
    const retentionMs = readsBack(sink) ? sink.retentionMs : undefined;
    return !!retentionMs && Date.now() - fetched_at > retentionMs - Math.min(retentionMs / 2, COPY_MS);
  }

  protected async heldBy(index: number, tasks: Task[], signal: AbortSignal): Promise<StoredVersions | undefined> {
    const { sink, outages } = this.context.watched[index] as WatchedSink;
    if (!isLedger(sink)) return undefined;
    const ask = <T>(question: () => Promise<T>): Promise<T> =>
      outages.waitOut(signal, () => unlessAborted(question(), signal));
    // What this worker has stored must not be called again because a replica is behind.
    if (index === 0 && this.highestOffsets[0] === undefined) await this.context.ownWrites?.visible(signal, "limited");
    // With `id`, the leading sink may hold a row under any offset. The followers go by partition and offset.
    if (!this.context.claims || index > 0) {
      this.highestOffsets[index] ??= await ask(() => sink.highestOffset(this.partition));
      if ((tasks[0] as Task).row.offset > this.highestOffsets[index]) return NONE;
    }
    return ask(() =>
      sink.storedVersions(this.partition, refsOf(tasks), index === 0 ? this.context.requests : undefined),
    );
  }

  protected readFrom({ sink, outages }: WatchedSink, rows: RowRef[], signal: AbortSignal): Promise<Result[]> {
    const readAll = async (): Promise<Result[]> => {
      const results: Result[] = [];
      for await (const page of readsBack(sink) ? sink.read(this.partition, rows) : []) results.push(...page);
      return results;
    };
    return outages.waitOut(signal, () => unlessAborted(readAll(), signal));
  }
}

function withRestored(leading: StoredVersions, restored: Result[]): StoredVersions {
  const versions = restored.length > 0 ? new StoredVersions(leading) : leading;
  for (const { request_id, ok, revision, method, url } of restored)
    versions.note(request_id, { ok, revision, requestLine: method && `${method} ${url}` });
  return versions;
}

export function offsetsOf(results: Result[]): number[] {
  return results.map(({ source_offset }) => source_offset);
}

/** The offsets that still need something, rising. */
export function offsetsIn({ calls, behind, restored, repeats }: Backlog): number[] {
  const others = [...behind, ...repeats.map(({ row }) => row)].map(({ offset }) => offset).concat(offsetsOf(restored));
  const offsets = calls.map(({ row }) => row.offset);
  return others.length > 0 ? offsets.concat(others).sort((a, b) => a - b) : offsets;
}
