import { describeAtStart, KafkaClient } from "../../clients/kafka/client.js";
import { isGroupChange } from "../../clients/kafka/errors.js";
import { unlessAborted } from "../../core/abort.js";
import { sleep } from "../../core/clock.js";
import { FatalError, messageOf, OutageError } from "../../core/errors.js";
import { Outages } from "../../core/outage.js";
import type { Runtime } from "../../core/runtime.js";
import type { Bounds, Range } from "../bounds.js";
import type { GroupStart, Lease, Partition, Source, SourceMetadata } from "../source.js";
import { type Committed, Coordinator } from "./coordinator.js";
import { createDeserializer, type DeserializerOptions } from "./deserializer.js";
import { Fetcher } from "./fetcher.js";
import { newGroupAt, type Start } from "./group-start.js";
import { KafkaPartition } from "./kafka-partition.js";
import { Membership } from "./membership.js";
import { encodeOffsetMetadata } from "./offset-metadata.js";
import type { KafkaOptions } from "./options.js";
import { OwnedPartitions } from "./owned-partitions.js";
import { PartitionReader, type ReaderContext } from "./partition-reader.js";
import { Topic } from "./topic.js";

export class MissingTopicError extends FatalError {}

const REFRESH_MS = 3000;
const END_POLL_MS = 100;
const LEAVE_TIMEOUT_MS = 2000;
const COUNT_TIMEOUT_MS = 3000;
/** Kafka takes a commit from outside a group while the group has no member. */
const NO_MEMBER = { memberId: "", groupGenerationId: -1 };

/** Reads a topic as one member of a consumer group. */
export class KafkaSource implements Source {
  private readonly context: ReaderContext;
  private readonly client: KafkaClient;
  private readonly coordinator: Coordinator;
  /** A separate client, because a join blocks its connection. */
  private readonly groupClient: KafkaClient;
  ownedFirstPartition = false;
  private ownedPartitions: OwnedPartitions | undefined;
  /** By partition: the log's end when this run began. Empty for a run with no end. */
  private ends: number[] = [];
  /** By partition: the leader epoch in which its end was last seen in the log. */
  private endEpochs: number[] = [];
  /** A new group's offsets, where Kafka takes them only from a member. */
  private unsentStart: number[] | undefined;
  private readonly closed = new AbortController();

  constructor(
    private readonly options: KafkaOptions &
      DeserializerOptions & { group: string; toEnd: boolean; startAt?: Start; range?: Range; withRecord?: boolean },
    runtime: Runtime,
  ) {
    this.client = new KafkaClient(options, runtime);
    this.groupClient = new KafkaClient(options, runtime);
    this.coordinator = new Coordinator(this.client, options);
    const topic = new Topic(this.client, this.coordinator);
    const fetcher = new Fetcher(topic, this.client, () => this.ownedPartitions?.owned ?? []);
    const [values, outages] = [createDeserializer(options, runtime), new Outages("Kafka", runtime)];
    this.context = {
      ...runtime,
      topicName: options.topic,
      topic,
      fetcher,
      values,
      outages,
      withRecord: options.withRecord,
    };
  }

  async open(): Promise<SourceMetadata> {
    const { topic, values } = this.context;
    const { options } = this;
    const where = `Kafka at ${options.brokers.join(",")}`;
    const describe = async (): Promise<string> => {
      await topic.refresh();
      this.endEpochs = topic.partitions.map((id) => topic.leaderEpochOf(id));
      if (options.range) this.ends = [...options.range.ends];
      else if (options.toEnd) this.ends = await Promise.all(topic.partitions.map((id) => topic.offset(id, "end")));
      return `topic ${options.topic} on ${where}, ${topic.partitionCount} partitions`;
    };
    const description = await describeAtStart(options, describe, 8);
    if (!description) throw new MissingTopicError(`${where} has no topic "${options.topic}"`);
    return { description, schema: await values.open() };
  }

  async beginGroup(dry: boolean, signal: AbortSignal): Promise<GroupStart | undefined> {
    const { topic, outages } = this.context;
    const { start, startAt = "earliest" } = this.options;
    const choose = (): ReturnType<typeof newGroupAt> => newGroupAt(topic, startAt, () => this.hasOffsets());
    let chosen: Awaited<ReturnType<typeof choose>>;
    const begin = async (): Promise<void> => {
      await topic.refresh();
      // After an outage, the first choice holds, unless another worker has committed its own meanwhile.
      if (chosen && (await this.hasOffsets())) return;
      chosen ??= await choose();
      if (!chosen || dry || !start) return;
      const { offsets } = chosen;
      // One request for all partitions, since one with no offset would later pass for an added partition.
      await this.coordinator.commit(NO_MEMBER, this.commitsAt(offsets)).catch((error) => {
        if (!isGroupChange(error)) throw error;
        this.unsentStart = offsets;
      });
    };
    if (dry) await describeAtStart(this.options, begin, 40);
    else if (start) await outages.waitOut(signal, () => unlessAborted(begin(), signal));
    else {
      // With nothing to commit, a partition that has no leader must not hold up the others.
      const counting = AbortSignal.any([signal, AbortSignal.timeout(COUNT_TIMEOUT_MS)]);
      await unlessAborted(describeAtStart(this.options, begin, 8), counting).catch(() => signal.throwIfAborted());
    }
    return chosen && { start, skipped: chosen.skipped, backlog: chosen.backlog };
  }

  async committed(): ReturnType<NonNullable<Source["committed"]>> {
    const { topic } = this.context;
    const positions = [...(await topic.committed(topic.partitions))];
    return new Map(positions.map(([id, { offset, after }]) => [id, { offset, readSince: after?.since }]));
  }

  verify(): Promise<void> {
    return this.context.topic.verify();
  }

  async run(lease: (partition: Partition) => Lease, stop: AbortSignal): Promise<void> {
    const { topic, outages, log } = this.context;
    const { toEnd, group, session_timeout, range } = this.options;
    const ending = new AbortController();
    const signal = AbortSignal.any([stop, ending.signal]);
    let groupEnds: number[] | undefined;
    const partitions = new Map<number, KafkaPartition>();

    /** Where the group had members already, the owner of partition 0 commits the start, and all readers wait for that. */
    const untilBegun = async (id: number, isOwned: () => boolean, reading: AbortSignal): Promise<void> => {
      while (this.unsentStart) {
        const commits = [...this.commitsAt(this.unsentStart)];
        if (await outages.waitOut(reading, () => unlessAborted(this.hasOffsets(), reading)))
          this.unsentStart = undefined;
        else if (id > 0) await sleep(this.context.clock, END_POLL_MS, reading);
        else
          await Promise.all(
            commits.map(([to, one]) => membership.commit(to, () => (isOwned() ? one : undefined), reading)),
          );
      }
    };
    const start = (id: number, isOwned: () => boolean): Lease => {
      const partition = new KafkaPartition(id, this.context, {
        start: range?.starts[id],
        untilBegun: (reading) => untilBegun(id, isOwned, reading),
        end: () => (toEnd ? (groupEnds?.[id] ?? 0) : Number.POSITIVE_INFINITY),
        commit: (current, commitSignal) =>
          membership.commit(id, () => (isOwned() ? current() : undefined), commitSignal),
        restart: () => ownedPartitions.restart(id),
      });
      partitions.set(id, partition);
      return lease(partition);
    };
    const ownedPartitions: OwnedPartitions = new OwnedPartitions(start, () => membership.rejoin(), log);
    const membership: Membership = new Membership(
      new Coordinator(this.groupClient, this.options),
      {
        subscription: () => ({
          partitionCount: topic.partitionCount,
          owned: ownedPartitions.owned,
          ends: this.ends,
          starts: this.unsentStart,
        }),
        assigned: (partitions, { ends, starts }) => {
          groupEnds = ends;
          if (starts) this.unsentStart &&= starts;
          ownedPartitions.assign(partitions);
        },
        fenced: () => ownedPartitions.lose(`this worker lost its place in group ${group}`),
      },
      session_timeout,
      outages,
      this.context,
    );
    this.ownedPartitions = ownedPartitions;
    topic.onChange = (change) => {
      const recreated = `topic ${this.options.topic} was deleted and made again`;
      if (change === "recreated" && toEnd) ending.abort(new FatalError(`${recreated}. Run again to read the new one.`));
      else if (change === "recreated") ownedPartitions.lose(recreated);
      // A start that is not committed yet was a position in the deleted topic.
      if (change === "recreated") this.unsentStart = undefined;
      membership.rejoin();
    };

    const onLowerEnd = (id: number): void => {
      // A reader past the new end has stopped fetching, so it would not notice the truncation.
      const partition = partitions.get(id);
      partition?.rewind(partition.epochs.positionOf(this.ends[id] ?? 0));
      membership.rejoin();
    };
    const hasReachedEnd = (id: number): boolean => (partitions.get(id)?.committed ?? -1) >= (this.ends[id] ?? 0);
    const ownWorkIsDone = (): boolean => groupEnds !== undefined && ownedPartitions.owned.every(hasReachedEnd);
    try {
      await Promise.race([
        membership.run(signal),
        this.watchTopic(onLowerEnd, signal),
        ...(toEnd ? [this.untilEnd(ownWorkIsDone, signal)] : []),
      ]);
    } catch (error) {
      if (stop.aborted) return;
      ownedPartitions.lose(messageOf(error));
      throw error;
    } finally {
      ending.abort();
      this.ownedFirstPartition = ownedPartitions.owned.includes(0);
      if (!stop.aborted) await ownedPartitions.releaseAll();
      // Failing to leave only makes the others wait for the session timeout.
      await unlessAborted(membership.leave(this.coordinator), AbortSignal.timeout(LEAVE_TIMEOUT_MS)).catch(() => {});
    }
  }

  share(): number {
    // A replay's rate is shared among the partitions that have rows in its range.
    const counts = (id: number): boolean => (this.options.range?.ends[id] ?? 1) > 0;
    return (
      (this.ownedPartitions?.owned.filter(counts).length ?? 0) /
      (this.context.topic.partitions.filter(counts).length || 1)
    );
  }

  async *scan(): ReturnType<Source["scan"]> {
    const reading = new AbortController();
    const signal = AbortSignal.any([reading.signal, this.closed.signal]);
    try {
      for (const [partition, end] of this.ends.entries()) {
        if (end === 0) continue;
        const reader = new PartitionReader(partition, () => end, this.context, signal);
        for await (const { rows, last } of reader.batches("start", this.options.range?.starts[partition])) {
          yield { partition, rows };
          if (last) break;
        }
      }
    } finally {
      // Cancels the fetch of a reader that was abandoned midway.
      reading.abort();
    }
  }

  locate(bounds: Bounds): Promise<Range> {
    return this.context.topic.locate(bounds);
  }

  async close(): Promise<void> {
    this.closed.abort();
    this.groupClient.close();
    this.client.close();
    await this.context.values.close();
  }

  private commitsAt(offsets: number[]): Map<number, Committed> {
    const metadata = encodeOffsetMetadata(this.context.topic.identity);
    return new Map(offsets.map((offset, id) => [id, { offset, metadata }]));
  }

  /** Offsets in a deleted topic of this name count too, so that the group reads the new topic from its first record. */
  private async hasOffsets(): Promise<boolean> {
    return (await this.coordinator.committed(this.context.topic.partitions)).size > 0;
  }

  private async watchTopic(onLowerEnd: (id: number) => void, signal: AbortSignal): Promise<never> {
    const { topic, outages, clock } = this.context;
    for (;;) {
      await sleep(clock, REFRESH_MS, signal);
      await outages.waitOut(signal, () => unlessAborted(topic.refresh(), signal));
      for (const id of this.ends.keys()) if (await unlessAborted(this.lowerEnd(id), signal)) onLowerEnd(id);
    }
  }

  /** Lowers the run's end if a new leader has a shorter log, and returns whether it did. */
  private async lowerEnd(id: number): Promise<boolean> {
    const { topic } = this.context;
    const leaderEpoch = topic.leaderEpochOf(id);
    if (leaderEpoch === this.endEpochs[id]) return false;
    try {
      const end = await topic.offset(id, "high watermark");
      this.endEpochs[id] = leaderEpoch;
      if (end >= (this.ends[id] ?? 0)) return false;
      this.ends[id] = end;
      return true;
    } catch (error) {
      // The next refresh asks again, and the partition's reader reports the outage.
      if (error instanceof OutageError) return false;
      throw error;
    }
  }

  /** Waits for the whole group, so that a worker which ends first is still there to take over from one that dies. */
  private async untilEnd(ownWorkIsDone: () => boolean, signal: AbortSignal): Promise<void> {
    const { topic, outages, clock } = this.context;
    for (;;) {
      await sleep(clock, END_POLL_MS, signal);
      if (!ownWorkIsDone()) continue;
      const committed = await outages.waitOut(signal, () =>
        unlessAborted(topic.committed([...this.ends.keys()]), signal),
      );
      if (this.ends.every((end, partition) => (committed.get(partition)?.offset ?? -1) >= end)) return;
    }
  }
}
