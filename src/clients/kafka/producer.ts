import { FatalError, messageOf, unreachable } from "../../core/errors.js";
import type { Runtime } from "../../core/runtime.js";
import { type ConnectionOptions, describeAtStart, KafkaClient, type TopicMetadata } from "./client.js";
import type { Compression } from "./compression.js";
import { BrokerError, BrokerRefusal, withAcl } from "./errors.js";
import { partitionOf } from "./partitioner.js";
import { decodeProduce, encodeBatch, encodeProduce, type Message } from "./produce-messages.js";
import { errorFromCode } from "./protocol.js";

/** Before compression. Kafka's default limit is 1 MB. */
const BATCH_BYTES = 512 << 10;
const RECORD_OVERHEAD_BYTES = 80;
const PRODUCE_TIMEOUT_MS = 15_000;
const METADATA_MAX_AGE_MS = 30_000;
const TOPIC_ALREADY_EXISTS = 36;
const TOPIC_AUTHORIZATION_FAILED = 29;
/** UNSUPPORTED_FOR_MESSAGE_FORMAT and UNSUPPORTED_COMPRESSION_TYPE. */
const COMPRESSION_REFUSED = [43, 76];
const NO_SUCH_PARTITION = 2 ** 31 - 1;
const TOO_LARGE = ["MESSAGE_TOO_LARGE", "RECORD_LIST_TOO_LARGE"];

interface ProducerOptions extends ConnectionOptions {
  compression: Compression;
  /** For a new topic. By default the broker decides. */
  partitions?: number;
}

/** Writes to one topic with acks=all. Calls must not overlap. */
export class Producer {
  private readonly client: KafkaClient;
  /** Lets a `send` that is retried after an outage skip what was acknowledged. */
  private readonly acknowledged = new WeakSet<Message>();
  private metadata: (TopicMetadata & { at: number }) | undefined;
  private rotation = Math.floor(Math.random() * 1000);
  private compression: Compression;

  constructor(
    private readonly options: ProducerOptions,
    private readonly runtime?: Runtime,
  ) {
    this.client = new KafkaClient(options, runtime);
    this.compression = options.compression;
  }

  /** Returns the topic's id, or undefined if the topic is missing and `mayCreate` is false. */
  async open(mayCreate: boolean): Promise<string | undefined> {
    let metadata = await describeAtStart(this.options, () => this.client.describe(), 1);
    if (!metadata && mayCreate) {
      await this.createTopic().catch((error) => Promise.reject(unreachable("Kafka", error)));
      metadata = await describeAtStart(this.options, () => this.client.describe(), 40);
    }
    return metadata && (metadata.identity?.topicId ?? "");
  }

  /** Throws what `open` or `send` would be refused with. It makes no topic, and writes no record. */
  async verify(): Promise<void> {
    const { client, options } = this;
    const metadata = await describeAtStart(options, () => client.describe(), 1);
    const tryWriting = async (): Promise<void> => {
      if (!metadata) await this.createTopic(true);
      const leaders = metadata ? [...metadata.leaders.values()] : await client.brokers();
      await client.requireApis(leaders, ["Produce"]);
      // A broker checks the ACL before it looks for the partition.
      const codes = await this.produce(leaders[0], new Map([[NO_SUCH_PARTITION, Buffer.alloc(0)]]));
      if ([...codes.values()].includes(TOPIC_AUTHORIZATION_FAILED))
        throw withAcl(errorFromCode(TOPIC_AUTHORIZATION_FAILED), "Write", options);
    };
    await describeAtStart(options, tryWriting, 8);
  }

  /** Creates the topic if it is missing. Unlike `open`, throws an OutageError while Kafka is down. */
  async ensureTopic(): Promise<void> {
    try {
      await this.client.describe();
    } catch (error) {
      if (!(error instanceof BrokerError && error.type === "UNKNOWN_TOPIC_OR_PARTITION")) throw error;
      await this.createTopic();
      // Waiting for its leaders here spares a warning. If they do not come, `send` reports the outage.
      await describeAtStart(this.options, () => this.client.describe(), 40).catch(() => {});
    }
  }

  /** Messages with the same key keep their order. Keyless messages rotate among partitions, 256 at a time. */
  async send(messages: Message[]): Promise<void> {
    if (!this.metadata || Date.now() - this.metadata.at > METADATA_MAX_AGE_MS)
      this.metadata = { ...(await this.client.describe()), at: Date.now() };
    const { leaders } = this.metadata;
    const batches = this.inBatches(messages, leaders.size);
    const sendTo = async (leader: string | undefined): Promise<void> => {
      const led = [...batches].filter(([partition]) => leaders.get(partition) === leader);
      for (let round = 0; led.some(([, own]) => own[round]); round++)
        await this.request(
          leader,
          new Map(led.flatMap(([partition, own]) => (own[round] ? [[partition, own[round] as Message[]]] : []))),
        );
    };
    const outcomes = await Promise.allSettled([...new Set(leaders.values())].map(sendTo));
    const failure = outcomes.find((outcome) => outcome.status === "rejected");
    if (!failure) return;
    this.metadata = undefined;
    throw failure.reason;
  }

  hasSent(message: Message): boolean {
    return this.acknowledged.has(message);
  }

  close(): void {
    this.client.close();
  }

  private inBatches(messages: Message[], partitions: number): Map<number, Message[][]> {
    const batches = new Map<number, Message[][]>();
    const sizes = new Map<number, number>();
    this.rotation++;
    for (const [index, message] of messages.entries()) {
      if (this.acknowledged.has(message)) continue;
      const { key, value } = message;
      const partition =
        (message.partition ?? (key ? partitionOf(key, partitions) : this.rotation + (index >> 8))) % partitions;
      const size = value.length + (key?.length ?? 0) + RECORD_OVERHEAD_BYTES;
      const own = batches.get(partition) ?? [];
      const isFull = (sizes.get(partition) ?? BATCH_BYTES) + size > BATCH_BYTES;
      if (isFull) batches.set(partition, [...own, [message]]);
      else own.at(-1)?.push(message);
      sizes.set(partition, size + (isFull ? 0 : (sizes.get(partition) ?? 0)));
    }
    return batches;
  }

  private async request(leader: string | undefined, batches: Map<number, Message[]>): Promise<void> {
    const { compression } = this;
    const encoded = new Map<number, Buffer>();
    for (const [partition, messages] of batches) encoded.set(partition, await encodeBatch(messages, compression));
    const errorCodes = await this.produce(leader, encoded);
    if (compression !== "none" && [...errorCodes.values()].every((code) => COMPRESSION_REFUSED.includes(code))) {
      if (this.compression !== "none")
        this.runtime?.log(
          "warn",
          `Kafka at ${leader} refuses ${compression}, so records go to ${this.options.topic} uncompressed`,
        );
      this.compression = "none";
      return this.request(leader, batches);
    }
    let failure: unknown;
    for (const [partition, messages] of batches) {
      const code = errorCodes.get(partition) ?? -1;
      if (code === 0) for (const message of messages) this.acknowledged.add(message);
      else failure ??= this.explained(errorFromCode(code), encoded.get(partition)?.length ?? 0, messages);
    }
    if (failure) throw failure;
  }

  /** Returns each partition's error code. */
  private async produce(leader: string | undefined, batches: Map<number, Buffer>): Promise<Map<number, number>> {
    const request = encodeProduce(this.options.topic, batches, PRODUCE_TIMEOUT_MS);
    const timeoutMs = PRODUCE_TIMEOUT_MS + 5000;
    return (await this.client.link(leader).send({ api: "Produce", request, decode: decodeProduce, timeoutMs }))
      .errorCodes;
  }

  private explained(error: Error, bytes: number, [first]: Message[]): unknown {
    const { topic } = this.options;
    if (!(error instanceof BrokerRefusal)) return error;
    if (error.type === "TOPIC_AUTHORIZATION_FAILED") return withAcl(error, "Write", { topic });
    if (TOO_LARGE.includes(error.type))
      return new FatalError(
        `the topic ${topic} refuses a batch of ${bytes} bytes${first?.name ? `, from ${first.name}` : ""}. Raise its max.message.bytes.`,
      );
    return new FatalError(`the topic ${topic} refuses the records: ${error.reason}`);
  }

  private async createTopic(validateOnly = false): Promise<void> {
    const { topic, partitions = -1 } = this.options;
    const request = {
      topics: [{ topic, numPartitions: partitions, replicationFactor: -1 }],
      timeout: PRODUCE_TIMEOUT_MS,
      validateOnly,
    };
    try {
      // In a cluster with ZooKeeper, only the controller makes topics.
      const [controller] = await this.client.brokers();
      const { topicErrors } = await this.client.link(controller).send<{ topicErrors: { errorCode: number }[] }>({
        api: "CreateTopics",
        request,
        keepErrors: true,
        timeoutMs: PRODUCE_TIMEOUT_MS + 5000,
      });
      const code = topicErrors[0]?.errorCode ?? 0;
      if (code !== 0 && code !== TOPIC_ALREADY_EXISTS) throw errorFromCode(code);
    } catch (error) {
      if (!(error instanceof BrokerError || error instanceof FatalError)) throw error;
      const cause = withAcl(error, "Create", { topic });
      throw new FatalError(`there is no topic "${topic}", and it cannot be made: ${messageOf(cause)}`, { cause });
    }
  }
}
