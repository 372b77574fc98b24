import { unlessAborted, waitFor } from "../core/abort.js";
import { Outages } from "../core/outage.js";
import type { Runtime } from "../core/runtime.js";
import type { Refresher } from "../refresh/refresher.js";
import type { Result } from "../rows/result.js";
import { type Batching, hasFollowers, readsBack, type Sink, type Sinks, takesLoads } from "../sinks/sink.js";
import type { Partition } from "../sources/source.js";
import { Follower, type FollowerContext } from "./follower/follower.js";
import { OwnWrites, type StoredRef, storedRefOf } from "./read-back.js";
import { type RunStats, sampleOf } from "./run-stats.js";
import { Writer } from "./writer.js";

const BATCH_BYTES = 16 << 20;
const STALLED_MS = 5000;

export interface WatchedSink {
  sink: Sink;
  outages: Outages;
}

export interface WritersContext extends Runtime, FollowerContext {
  sinks: Sinks;
  checkpoint: Pick<Batching, "rows" | "interval">;
  stats: RunStats;
  idsMayRepeat?: boolean;
  /** Whether a sink that takes a right away in mid-run is waited for, as in an outage. A restart would not help. */
  waitsForRights?: boolean;
}

interface StoreListener {
  /** The leading sink has the results. */
  onLeaderStored(): void;
  /** Every sink has them. */
  onStored(): void;
}

/** A writer for each sink. Results go to the leading sink first, and from there to the others. */
export class Writers {
  readonly watched: WatchedSink[];
  readonly all: (Writer<Result> | Writer<StoredRef>)[];
  readonly ownWrites: OwnWrites | undefined;
  private readonly leader: Writer<Result>;
  private readonly followers: Writer<StoredRef>[];
  private readonly refresher: WritersContext["refresher"];
  private readonly wantingRoom = new Set<() => void>();
  /** Deliveries to the leader are numbered. The followers are flushed once the leader has stored `flushUpTo`. */
  private posted = 0;
  private flushUpTo = 0;

  /** `onRoom` is called when `hasRoom` may have turned true. */
  constructor(context: WritersContext, onRoom: () => void) {
    const { sinks, checkpoint } = context;
    this.refresher = context.refresher;
    this.watched = sinks.map((sink) => ({ sink, outages: new Outages(sink.description, context) }));
    const [first, ...others] = this.watched as [WatchedSink, ...WatchedSink[]];
    const batchingOf = ({ batching }: Sink): Batching => ({
      ...checkpoint,
      bytes: BATCH_BYTES,
      stalledMs: STALLED_MS,
      ...batching,
    });
    const shared = {
      ...context,
      onRoom: (): void => {
        onRoom();
        if (this.hasRoom) for (const wake of this.wantingRoom) wake();
      },
    };
    const lagging = readsBack(first.sink) && first.sink.readsMayLag ? first.sink : undefined;
    this.ownWrites = lagging && new OwnWrites(lagging, first.outages, context.clock, !!context.idsMayRepeat);
    this.leader = new Writer(first.sink, batchingOf(first.sink), { ...shared, outages: first.outages });
    this.followers = !hasFollowers(sinks)
      ? []
      : others.map(({ sink, outages }) => {
          // The leader has waited out the checkpoint already.
          const batching = { ...batchingOf(sink), interval: sink.batching?.interval ?? 0 };
          return new Writer(new Follower(sinks[0], sink, batching, context), batching, { ...shared, outages });
        });
    this.all = [this.leader, ...this.followers];
  }

  get hasRoom(): boolean {
    for (const writer of this.all) if (!writer.hasRoom) return false;
    return true;
  }

  /** Whether the results that wait fill a batch by their size. */
  get isBackedUp(): boolean {
    return this.leader.isHeavy;
  }

  async room(signal: AbortSignal): Promise<void> {
    if (this.hasRoom) return;
    let wake = (): void => {};
    await waitFor(signal, (resolve) => {
      wake = resolve;
      this.wantingRoom.add(wake);
      return undefined;
    }).finally(() => this.wantingRoom.delete(wake));
  }

  /** `counted` are those of the results that the summary counts. Undefined for results that were read from a sink. */
  post(
    partition: number,
    results: Result[],
    counted: Result[] | undefined,
    { onLeaderStored, onStored }: StoreListener,
  ): void {
    // No closure here may name the results. All closures of a call share their variables, and one lives until the insert.
    const stored = this.refresher ? asStored(results, this.refresher) : results;
    const rows = this.followers.length > 0 ? followedRefs(results, stored) : [];
    const witnesses = OwnWrites.witnessesOf(stored);
    const number = this.posted + 1;
    this.leader.post(partition, stored, counted && sampleOf(counted), () => {
      this.ownWrites?.stored(partition, witnesses);
      onLeaderStored();
      this.follow(partition, rows, onStored);
      if (number === this.flushUpTo) for (const follower of this.followers) follower.flush();
    });
    this.posted = number;
  }

  /** Has the followers copy rows that the leading sink holds. */
  follow(partition: number, rows: StoredRef[], onStored: () => void): void {
    let left = this.followers.length;
    if (left === 0) onStored();
    for (const follower of this.followers) follower.post(partition, rows, undefined, () => --left === 0 && onStored());
  }

  start({ id, origin, epochs }: Partition): void {
    for (const { sink } of this.watched) if (takesLoads(sink)) sink.start(id, origin, epochs);
  }

  /** Lets each sink make a partition's rows durable and visible before their offset is committed. */
  async beforeCommit(partition: number, offset: number, isEnd: boolean, signal: AbortSignal): Promise<void> {
    // Reports, a replay's next round and a rerun all read what the end has stored.
    if (isEnd) await this.ownWrites?.visible(signal, "unlimited");
    for (const { sink, outages } of this.watched)
      if (takesLoads(sink))
        await outages.waitOut(signal, () => unlessAborted(sink.beforeCommit(partition, offset, isEnd), signal));
  }

  /** Stores what is waiting, without waiting for a batch to fill. */
  flush(): void {
    this.flushUpTo = this.posted;
    for (const writer of this.leader.unstoredRows > 0 ? [this.leader] : this.followers) writer.flush();
  }
}

function asStored(results: Result[], refresher: Refresher): Result[] {
  return results.map((result) => refresher.storing(result));
}

/** What a refresh stores for a row may name an earlier row, so the offsets are those of `results`. */
function followedRefs(results: Result[], stored: Result[]): StoredRef[] {
  const refs = stored.map(storedRefOf);
  for (const [at, ref] of refs.entries()) ref.offset = (results[at] as Result).source_offset;
  return refs;
}
