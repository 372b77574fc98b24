import { join } from "node:path";
import { KafkaClient } from "../../clients/kafka/client.js";
import type { Message } from "../../clients/kafka/produce-messages.js";
import { Producer } from "../../clients/kafka/producer.js";
import { verifyRegistry } from "../../clients/kafka/value-writer.js";
import { systemClock } from "../../core/clock.js";
import { FatalError } from "../../core/errors.js";
import type { Log } from "../../core/runtime.js";
import type { Result } from "../../rows/result.js";
import type { ResultSchema } from "../../rows/result-schema.js";
import { allowsNull } from "../../types/type.js";
import { byPartition, type Ledger, type RowRef, refOf, type Sink } from "../sink.js";
import { rankOf, type StoredVersions } from "../stored-versions.js";
import { messageWriter } from "./messages.js";
import type { KafkaSinkOptions } from "./options.js";
import type { Sent } from "./sent-blocks.js";
import { SentLog } from "./sent-log.js";

interface Outgoing extends Sent {
  /** None for a failed row that another sink holds. */
  message: Message | undefined;
  isFailure: boolean;
}

interface Messages {
  partition: number;
  rows: Outgoing[];
  bytes: number;
}

type Write = (result: Result) => Message;

/** Writes each result at least once. A topic cannot be asked what it holds, so this sink is no ledger. */
export class KafkaSink implements Sink<Messages> {
  readonly description: string;
  readonly batching = { stalledMs: 20_000 };
  private readonly producer: Producer;
  private readonly failures: Producer | undefined;
  private hasFailedTopic = false;
  private writers: { message: Write; failure: Write } | undefined;
  protected sent: SentLog | undefined;

  constructor(
    private readonly options: KafkaSinkOptions & { sentFolder?: string },
    private readonly resultSchema: ResultSchema,
    private readonly log: Log,
  ) {
    this.description = `topic ${options.topic} on Kafka at ${options.brokers.join(",")}`;
    const runtime = { clock: systemClock, log };
    this.producer = new Producer(options, runtime);
    if (options.failed_topic)
      this.failures = new Producer({ ...options, topic: options.failed_topic, partitions: 1 }, runtime);
  }

  async connect(): Promise<boolean> {
    return (await this.producer.open(false)) !== undefined;
  }

  async verify(): Promise<void> {
    await this.producer.verify();
    await this.failures?.verify();
    await verifyRegistry(this.options);
  }

  async open(): Promise<void> {
    const { options, resultSchema } = this;
    this.writers = {
      message: await messageWriter(options, resultSchema, this.log),
      failure: await messageWriter({ ...options, format: "json", value: "result" }, resultSchema),
    };
    const topicId = await this.producer.open(true);
    if (topicId === undefined) throw new FatalError(`${this.description} was made, and has not appeared`);
    // A topic that is made again has a new id, and none of the rows.
    if (options.sentFolder) this.sent = await SentLog.open(join(options.sentFolder, `${options.topic}.${topicId}`));
  }

  pack(partition: number, results: Result[]): Messages {
    const { message, failure } = this.writers as NonNullable<KafkaSink["writers"]>;
    const takesFailures = this.options.value === "result" && !this.failures;
    const rows = results.map((result): Outgoing => {
      const isFailure = !takesFailures && !(result.ok && this.hasItsFields(result));
      const write = isFailure ? this.failures && failure : message;
      return { ...refOf(result), rank: rankOf(result), isFailure, message: write?.(result) };
    });
    return { partition, rows, bytes: rows.reduce((sum, row) => sum + 1 + (row.message?.value.length ?? 0), 0) };
  }

  async store(packs: Messages[]): Promise<void> {
    const { producer, failures } = this;
    const rows = packs.flatMap((pack) => pack.rows);
    const messages = (failed: boolean): Message[] =>
      rows.flatMap(({ message, isFailure }) => (isFailure === failed && message) || []);
    try {
      await producer.send(messages(false));
      if (!failures || messages(true).length === 0) return;
      if (!this.hasFailedTopic) await failures.ensureTopic();
      this.hasFailedTopic = true;
      await failures.send(messages(true));
    } finally {
      const isSent = ({ message }: Outgoing): boolean =>
        !message || producer.hasSent(message) || !!failures?.hasSent(message);
      await this.sent?.add(byPartition(packs.map((pack) => ({ ...pack, rows: pack.rows.filter(isSent) }))));
    }
  }

  async close(): Promise<void> {
    this.producer.close();
    this.failures?.close();
    await this.sent?.close();
  }

  /** A row that was stored before the source had a schema may not fit it. */
  private hasItsFields({ columns }: Result): boolean {
    const { format, value } = this.options;
    return (
      format === "json" ||
      value !== "row" ||
      this.resultSchema.rowFields.every(({ name, type }) => allowsNull(type) || columns[name] !== null)
    );
  }
}

/** With `sentFolder`, for a source with no committed offsets. A log there says which rows were sent, and is the ledger. */
export class LoggedKafkaSink extends KafkaSink implements Ledger {
  highestOffset(partition: number): Promise<number> {
    return (this.sent as SentLog).highestOffset(partition);
  }

  storedVersions(partition: number, rows: RowRef[]): Promise<StoredVersions> {
    return (this.sent as SentLog).storedVersions(partition, rows);
  }
}

export async function hasRecords(topic: KafkaSinkOptions): Promise<boolean> {
  const client = new KafkaClient(topic);
  try {
    const { leaders } = await client.describe();
    const ends = await Promise.all([...leaders].map(([id, leader]) => client.offset(leader, id, "high watermark")));
    return ends.some((end) => end > 0);
  } finally {
    client.close();
  }
}
