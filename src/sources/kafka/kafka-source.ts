import { unlessAborted } from "../../core/abort.js";
import { sleep } from "../../core/clock.js";
import { FatalError, messageOf, OutageError } from "../../core/errors.js";
import { Outages } from "../../core/outage.js";
import type { Runtime } from "../../core/runtime.js";
import type { Lease, Partition, Row, Source, SourceFacts } from "../source.js";
import { BrokerError } from "./broker-link.js";
import { KafkaClient } from "./client.js";
import { Coordinator } from "./coordinator.js";
import { Fetcher } from "./fetcher.js";
import { Holdings } from "./holdings.js";
import { Membership } from "./membership.js";
import type { KafkaOptions } from "./options.js";
import { PartitionReader, type ReaderContext } from "./partition-reader.js";
import { Topic } from "./topic.js";

const REFRESH_MS = 3000;
const END_POLL_MS = 100;
const LEAVE_TIMEOUT_MS = 2000;

/** One member of a consumer group. */
export class KafkaSource implements Source {
  private readonly context: ReaderContext;
  private readonly client: KafkaClient;
  private readonly coordinator: Coordinator;
  /** For joins, which hold up whatever else is on their connection. */
  private readonly groupClient: KafkaClient;
  private holdings: Holdings | undefined;
  /** By partition: the log's end when this run began. Empty for a run with no end. */
  private ends: number[] = [];

  constructor(
    private readonly options: KafkaOptions & { group: string; toEnd: boolean },
    runtime: Runtime,
  ) {
    this.client = new KafkaClient(options);
    this.groupClient = new KafkaClient(options);
    this.coordinator = new Coordinator(this.client, options);
    const topic = new Topic(this.client, this.coordinator);
    const fetcher = new Fetcher(topic, this.client, () => this.holdings?.owned ?? []);
    this.context = { ...runtime, topicName: options.topic, topic, fetcher, outages: new Outages("Kafka", runtime) };
  }

  async open(): Promise<SourceFacts> {
    const { topic, clock } = this.context;
    const where = `Kafka at ${this.options.brokers.join(",")}`;
    for (let tries = 1; ; tries++) {
      try {
        await topic.refresh();
        if (this.options.toEnd) this.ends = await Promise.all(topic.partitions.map((id) => topic.offset(id, "end")));
        return { description: `topic ${this.options.topic} on ${where}, ${topic.partitionCount} partitions` };
      } catch (error) {
        if (!(error instanceof OutageError)) throw error;
        if (!(error instanceof BrokerError))
          throw new FatalError(`cannot reach ${where}: ${messageOf(error)}${this.hint(error)}`);
        // A topic that has just been made takes a moment to get its leaders.
        if (tries < 8) await sleep(clock, 250, new AbortController().signal);
        else if (error.type !== "UNKNOWN_TOPIC_OR_PARTITION") throw new FatalError(`${where}: ${error.message}`);
        else throw new FatalError(`${where} has no topic "${this.options.topic}"`);
      }
    }
  }

  async run(lease: (partition: Partition) => Lease, stop: AbortSignal): Promise<void> {
    const { topic, outages, log } = this.context;
    const { toEnd, group, session_timeout } = this.options;
    const ending = new AbortController();
    const signal = AbortSignal.any([stop, ending.signal]);
    let groupEnds: number[] | undefined;
    const reached = new Set<number>();

    const start = (id: number, isOwned: () => boolean): Lease => {
      const { label } = topic;
      const end = (): number => (toEnd ? (groupEnds?.[id] ?? 0) : Number.POSITIVE_INFINITY);
      reached.delete(id);
      return lease({
        id,
        read: (readSignal) => new PartitionReader(id, end, this.context, readSignal).batches("committed"),
        commit: async (offset, commitSignal) => {
          await membership.commit(id, { offset, label }, isOwned, commitSignal);
          if (offset >= (this.ends[id] ?? 0)) reached.add(id);
        },
      });
    };
    const holdings = new Holdings(start, () => membership.rejoin(), log);
    const membership: Membership = new Membership(
      new Coordinator(this.groupClient, this.options),
      {
        subscription: () => ({ partitionCount: topic.partitionCount, owned: holdings.owned, ends: this.ends }),
        assigned: (partitions, ends) => {
          groupEnds = ends;
          holdings.assign(partitions);
        },
        fenced: () => holdings.lose(`this worker lost its place in group ${group}`),
      },
      session_timeout,
      outages,
      this.context,
    );
    this.holdings = holdings;
    topic.onChange = (change) => {
      const recreated = `topic ${this.options.topic} was deleted and made again`;
      if (change === "recreated" && toEnd) ending.abort(new FatalError(`${recreated}. Run again to read the new one.`));
      else if (change === "recreated") holdings.lose(recreated);
      membership.rejoin();
    };

    const ownWorkIsDone = (): boolean => groupEnds !== undefined && holdings.owned.every((id) => reached.has(id));
    try {
      await Promise.race([
        membership.run(signal),
        this.watchTopic(signal),
        ...(toEnd ? [this.untilEnd(ownWorkIsDone, signal)] : []),
      ]);
    } catch (error) {
      if (stop.aborted) return;
      holdings.lose(messageOf(error));
      throw error;
    } finally {
      ending.abort();
      if (!stop.aborted) await holdings.releaseAll();
      // Failing to leave only makes the others wait for the session timeout.
      await unlessAborted(membership.leave(this.coordinator), AbortSignal.timeout(LEAVE_TIMEOUT_MS)).catch(() => {});
    }
  }

  share(): number {
    return (this.holdings?.owned.length ?? 0) / this.context.topic.partitionCount;
  }

  async sample(count: number): Promise<{ partition: number; row: Row }[]> {
    const found: { partition: number; row: Row }[] = [];
    for (const [partition, end] of this.ends.entries()) {
      const reader = new PartitionReader(partition, () => end, this.context, AbortSignal.timeout(30_000));
      for await (const { rows, last } of reader.batches("start")) {
        found.push(...rows.slice(0, count - found.length).map((row) => ({ partition, row })));
        if (found.length === count) return found;
        if (last) break;
      }
    }
    return found;
  }

  async close(): Promise<void> {
    this.groupClient.close();
    this.client.close();
  }

  private async watchTopic(signal: AbortSignal): Promise<never> {
    const { topic, outages, clock } = this.context;
    for (;;) {
      await sleep(clock, REFRESH_MS, signal);
      await outages.outlast(signal, () => unlessAborted(topic.refresh(), signal));
    }
  }

  /** Waits for the whole group, so that a worker which ends first is still there to take over from one that dies. */
  private async untilEnd(ownWorkIsDone: () => boolean, signal: AbortSignal): Promise<void> {
    const { topic, outages, clock } = this.context;
    for (;;) {
      await sleep(clock, END_POLL_MS, signal);
      if (!ownWorkIsDone()) continue;
      const committed = await outages.outlast(signal, () =>
        unlessAborted(topic.committed([...this.ends.keys()]), signal),
      );
      if (this.ends.every((end, partition) => (committed.get(partition) ?? -1) >= end)) return;
    }
  }

  private hint(error: Error): string {
    if (!/closed connection|ECONNRESET|disconnected before/i.test(error.message)) return "";
    return '. Does this listener expect other "tls" or "sasl" settings?';
  }
}
