import { isGroupChange } from "../../clients/kafka/errors.js";
import { unlessAborted, waitFor } from "../../core/abort.js";
import { sleep } from "../../core/clock.js";
import { OutageError } from "../../core/errors.js";
import type { Outages } from "../../core/outage.js";
import type { Runtime } from "../../core/runtime.js";
import { assign } from "./assignor.js";
import { CommitQueue } from "./commit-queue.js";
import type { Committed, Coordinator, Generation, MemberData } from "./coordinator.js";

const HEARTBEAT_MS = 500;
/** A new coordinator keeps the group's members, so a member allows this long for failover before fencing itself. */
const FAILOVER_MS = 20_000;

/** What a member tells the group's leader. */
interface Subscription {
  partitionCount: number;
  owned: number[];
  /** Where a run with an end stops, by partition. */
  ends: number[];
  /** Where a new group is to start, by partition, until that is committed. */
  starts?: number[] | undefined;
}

export interface Member {
  subscription(): Subscription;
  /**
   * `ends` are the highest of any member, so that no member waits for offsets that nobody reads. `starts` are the lowest,
   * so that a later worker does not skip the rows that came after an earlier one had started.
   */
  assigned(partitions: number[], agreed: Pick<Subscription, "ends" | "starts">): void;
  /** The group may have given this member's partitions to others. */
  fenced(): void;
}

/** Keeps one worker in its consumer group. It never waits on calls or on a sink. */
export class Membership {
  private readonly commits = new CommitQueue((commits) => this.send(commits));
  private memberId = "";
  private generation: Generation | undefined;
  private mustJoin = true;
  private wake: (() => void) | undefined;
  private contactAt = 0;

  constructor(
    private readonly coordinator: Coordinator,
    private readonly member: Member,
    private readonly sessionTimeoutMs: number,
    private readonly outages: Outages,
    private readonly runtime: Runtime,
  ) {}

  /** Rejects with the signal's reason, or with a non-retriable error. */
  async run(signal: AbortSignal): Promise<never> {
    for (;;) {
      await this.outages.waitOut(signal, () => unlessAborted(this.step(signal), signal));
      if (this.mustJoin) continue;
      await waitFor(signal, (resolve) => {
        const cancel = this.runtime.clock.after(HEARTBEAT_MS, resolve);
        this.wake = () => {
          cancel();
          resolve();
        };
        return cancel;
      });
    }
  }

  /** Starts a rebalance, because this member's subscription has changed. */
  rejoin(): void {
    this.mustJoin = true;
    this.wake?.();
  }

  /**
   * Commits an offset, waiting out rebalances. The broker accepts any member's commit for any partition, so `current`
   * is the fence: it returns undefined once another worker may own the partition.
   */
  async commit(partition: number, current: () => Committed | undefined, signal: AbortSignal): Promise<void> {
    const wanted = (): Committed | undefined => (signal.aborted ? undefined : current());
    const attempt = async (): Promise<boolean> =>
      !current() || unlessAborted(this.commits.add(partition, wanted), signal);
    while (!(await this.outages.waitOut(signal, attempt))) await sleep(this.runtime.clock, 50, signal);
  }

  /** Lets other members take over at once. `via` has its own connection, as ours may be blocked in a join. */
  async leave(via: Coordinator): Promise<void> {
    if (this.memberId) await via.leave(this.memberId);
  }

  private async send(commits: Map<number, Committed>): Promise<boolean> {
    if (!this.generation) return false;
    try {
      await this.coordinator.commit(this.generation, commits);
      return true;
    } catch (error) {
      if (isGroupChange(error)) return false;
      throw error;
    }
  }

  private async step(signal: AbortSignal): Promise<void> {
    const { clock } = this.runtime;
    try {
      if (this.mustJoin || !this.generation) await this.join(signal);
      else await this.coordinator.heartbeat(this.generation);
      this.contactAt = clock.now();
    } catch (error) {
      if (!isGroupChange(error)) {
        const silentMs = clock.now() - this.contactAt;
        if (error instanceof OutageError && silentMs > this.sessionTimeoutMs + FAILOVER_MS) this.fence();
        throw error;
      }
      this.mustJoin = true;
      this.contactAt = clock.now();
      // Keeping the id now lets a worker leave the group if it is stopped during the join.
      if (error.memberId) this.memberId = error.memberId;
      if (error.type === "UNKNOWN_MEMBER_ID") this.memberId = "";
      if (error.type !== "REBALANCE_IN_PROGRESS") this.fence();
    }
  }

  private fence(): void {
    this.generation = undefined;
    this.member.fenced();
  }

  private async join(signal: AbortSignal): Promise<void> {
    this.mustJoin = false;
    this.generation = undefined;
    const subscription = Buffer.from(JSON.stringify(this.member.subscription()));
    const { members, ...generation } = await this.coordinator.join(this.memberId, subscription);
    this.memberId = generation.memberId;
    const { partitions, userData } = await this.coordinator.sync(generation, assignPartitions(members));
    // A join goes on after the run has ended, and nobody would release these partitions.
    signal.throwIfAborted();
    this.generation = generation;
    this.member.assigned(partitions, JSON.parse(userData.toString()));
  }
}

/** Run by the group's leader. Pipelines that share a group may read different topics. */
function assignPartitions(members: MemberData[]): (MemberData & { partitions: number[] })[] {
  return [...new Set(members.map(({ topic }) => topic))].flatMap((topic) => {
    const readers = members
      .filter((member) => member.topic === topic)
      .map(({ memberId, userData }) => ({ memberId, ...(JSON.parse(userData.toString()) as Subscription) }));
    const partitionCount = Math.max(...readers.map((reader) => reader.partitionCount));
    const ends = Array.from({ length: partitionCount }, (_, p) => Math.max(...readers.map((r) => r.ends[p] ?? 0)));
    const starts = readers
      .map((r) => r.starts)
      .reduce((a, b) => (a && b ? a.map((at, p) => Math.min(at, b[p] ?? 0)) : (a ?? b)));
    const userData = Buffer.from(JSON.stringify({ ends, starts }));
    return [...assign(partitionCount, readers)].map(([memberId, partitions]) => ({
      memberId,
      topic,
      partitions,
      userData,
    }));
  });
}
