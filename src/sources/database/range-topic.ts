import { Producer } from "../../clients/kafka/producer.js";
import { FatalError, UsageError } from "../../core/errors.js";
import { Outages } from "../../core/outage.js";
import type { Runtime } from "../../core/runtime.js";
import type { Row } from "../../rows/row.js";
import { KafkaSource, MissingTopicError } from "../kafka/kafka-source.js";
import type { Lease, Partition } from "../source.js";
import type { PlannedLoad } from "./journal.js";
import type { DatabaseOptions } from "./options.js";
import type { KeyRange } from "./ranges.js";

const FORMAT = 1;

/** One range of a load. A message with no range, last in partition 0, marks the load as fully published. */
interface RangeMessage extends Omit<PlannedLoad, "keyRanges"> {
  format: number;
  number?: number;
  range?: KeyRange;
}

/** Runs a range, and returns whether it is fully stored. */
type RangeRunner = (number: number, range: KeyRange, lane: number, stop: AbortSignal) => Promise<boolean>;

/** The topic through which a load's ranges go to a consumer group. Each of its partitions is one lane. */
export class RangeTopic {
  private reader: KafkaSource | undefined;

  constructor(
    private readonly options: NonNullable<DatabaseOptions["ranges"]> & { group: string },
    private readonly runtime: Runtime,
  ) {}

  get ownedFirstPartition(): boolean {
    return this.reader?.ownedFirstPartition ?? false;
  }

  share(): number {
    return this.reader?.share() ?? 0;
  }

  async send({ keyRanges, ...load }: PlannedLoad, partitions: number): Promise<void> {
    const producer = new Producer({ ...this.options, compression: "gzip", partitions }, this.runtime);
    const outages = new Outages("Kafka", this.runtime);
    const record = (partition: number, more: Partial<RangeMessage>): Parameters<Producer["send"]>[0][number] => ({
      key: undefined,
      partition,
      value: Buffer.from(JSON.stringify({ format: FORMAT, ...load, ...more })),
    });
    try {
      await producer.open(true);
      for (const messages of [keyRanges.map((range, number) => record(number, { number, range })), [record(0, {})]])
        await outages.waitOut(AbortSignal.timeout(60_000), () => producer.send(messages));
    } finally {
      producer.close();
    }
  }

  /** Throws what a worker would be refused with. Before the first `split`, throws what `split` would. */
  async verify(): Promise<void> {
    const reader = this.source();
    const producer = new Producer({ ...this.options, compression: "gzip" }, this.runtime);
    try {
      await ((await producer.open(false)) === undefined ? producer.verify() : reader.verify());
    } finally {
      producer.close();
      await reader.close();
    }
  }

  /** The load that was split last. */
  async latest(): Promise<Omit<PlannedLoad, "keyRanges">> {
    const [probe, reader] = [this.source(), this.source()];
    this.reader = reader;
    const lastOfFirst = async (): Promise<Row | undefined> => {
      await probe.open().catch((error) => {
        throw error instanceof MissingTopicError ? this.unsplit() : error;
      });
      const [end = 0] = (await probe.locate({ partitions: [0] })).ends;
      const last = this.source({ starts: [Math.max(0, end - 1)], ends: [end], of: "" });
      try {
        await last.open();
        for await (const { rows } of last.scan()) if (rows[0]) return rows[0];
        return undefined;
      } finally {
        await last.close();
      }
    };
    const row = await lastOfFirst().finally(() => probe.close());
    const message = row && this.read(row);
    if (!message || message.range) throw this.unsplit();
    // Opening records the end offsets, which now cover all the ranges.
    await reader.open();
    return message;
  }

  /** Resolves when the group has stored every range of the load, or on `stop`. Skips earlier loads' ranges. */
  async run(startedAt: number, runRange: RangeRunner, stop: AbortSignal): Promise<void> {
    const failing = new AbortController();
    const working = new Set<Promise<void>>();
    const work = async ({ id, read, commit }: Partition, signal: AbortSignal): Promise<void> => {
      for await (const { rows, nextOffset, expired } of { [Symbol.asyncIterator]: () => read(signal) }) {
        if (expired) this.runtime.log("warn", "if those ranges were of this load, it must be split again");
        for (const row of rows) {
          const { number = 0, range, ...load } = this.read(row);
          if (load.startedAt > startedAt)
            throw new FatalError(`the load ${load.name} has been split meanwhile. Run again to join it.`);
          if (range && load.startedAt === startedAt && !(await runRange(number, range, id, signal))) return;
          await commit(row.offset + 1, signal);
        }
        await commit(nextOffset, signal);
      }
    };
    const lease = (partition: Partition): Lease => {
      const released = new AbortController();
      const signal = AbortSignal.any([stop, released.signal]);
      const done = work(partition, signal)
        .catch((error) => void (signal.aborted || failing.abort(error)))
        .finally(() => working.delete(done));
      working.add(done);
      return {
        release() {
          released.abort();
          return done;
        },
      };
    };
    await this.reader?.run(lease, AbortSignal.any([stop, failing.signal]));
    failing.signal.throwIfAborted();
    await Promise.all(working);
  }

  async close(): Promise<void> {
    await this.reader?.close();
  }

  private unsplit(): UsageError {
    return new UsageError(`the topic ${this.options.topic} holds no whole load. "rowcall split" writes one.`);
  }

  private source(range?: ConstructorParameters<typeof KafkaSource>[0]["range"]): KafkaSource {
    const plain = { type: "kafka", format: "json", prefix: "", columns: false, declared: undefined } as const;
    return new KafkaSource({ ...this.options, ...plain, toEnd: true, range }, this.runtime);
  }

  private read({ text, offset }: Row): RangeMessage {
    const message = text.startsWith('{"format":') ? (JSON.parse(text) as RangeMessage) : undefined;
    if (message?.format === FORMAT) return message;
    throw new UsageError(
      `offset ${offset} of the topic ${this.options.topic} is not a range that this rowcall can read`,
    );
  }
}
