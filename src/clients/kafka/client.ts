// The Kafka protocol, shared by the Kafka source and sink. Start with KafkaClient below, then producer.ts for writing
// and record-batches.ts for reading. broker-link.ts keeps the connections logged in, protocol.ts agrees on versions,
// and the consumer group is in sources/kafka.

import { setTimeout as sleep } from "node:timers/promises";
import { FatalError, OutageError } from "../../core/errors.js";
import type { Runtime } from "../../core/runtime.js";
import { BrokerLink } from "./broker-link.js";
import { addressOf } from "./connection.js";
import { Credentials, type Security } from "./credentials.js";
import { BrokerError, ConnectionDropped, OTHER_SECURITY, withAcl } from "./errors.js";
import { errorFromCode, type VersionRange } from "./protocol.js";
import {
  decodeEpochEnd,
  decodeFetch,
  decodeIdentity,
  type EpochEnd,
  encodeEpochEndRequest,
  encodeIdentityRequest,
  type FetchedPartition,
  type TopicIdentity,
} from "./wire-messages.js";

export const REQUEST_TIMEOUT_MS = 5000;
const FETCH_TIMEOUT_MS = 20_000;
const PARTITION_FETCH_BYTES = 1 << 20;
const FETCH_BYTES = 16 << 20;
const TOPIC_RESOURCE = 2;
const READ_UNCOMMITTED = 0;
const READ_COMMITTED = 1;
const METADATA_WITH_IDS: VersionRange = [10, 10];
const TIMESTAMPS = { start: -2, end: -1, "high watermark": -1 };
/** Dropped connections to tolerate at startup. A listener with other security settings drops them all. */
const DROPS_AT_START = 2;

/** "end" is the last stable offset, and a number is a timestamp. */
export type OffsetSpec = keyof typeof TIMESTAMPS | number;

export interface FetchPosition {
  offset: number;
  /** A leader with another epoch refuses the fetch. -1 skips the check. */
  leaderEpoch: number;
}

export interface ConnectionOptions extends Security {
  brokers: string[];
  topic: string;
  client_id?: string;
}

interface MetadataResponse {
  brokers: { nodeId: number; host: string; port: number }[];
  controllerId: number;
  topicMetadata: { topicErrorCode: number; partitionMetadata: { partitionId: number; leader: number }[] }[];
}

export interface TopicMetadata {
  /** By partition: its leader's address, or undefined while it has none. */
  leaders: Map<number, string | undefined>;
  /** Undefined if the broker is too old for topic ids. */
  identity: TopicIdentity | undefined;
  /** By partition. Empty if the broker is too old. */
  leaderEpochs: Map<number, number>;
}

/**
 * Describes a topic at startup, when an outage probably means a wrong address and so is fatal. Returns undefined if the
 * topic does not exist. `tries` gives a new topic time to elect its leaders.
 */
export async function describeAtStart<T>(
  { brokers }: ConnectionOptions,
  describe: () => Promise<T>,
  tries: number,
): Promise<T | undefined> {
  const where = `Kafka at ${brokers.join(",")}`;
  for (let [left, drops] = [tries - 1, 0]; ; await sleep(250)) {
    try {
      return await describe();
    } catch (error) {
      if (!(error instanceof OutageError)) throw error;
      if (error instanceof ConnectionDropped) {
        if (drops++ < DROPS_AT_START) continue;
        throw new FatalError(`cannot reach ${where}: ${error.message}. ${OTHER_SECURITY}`);
      }
      if (!(error instanceof BrokerError)) throw new FatalError(`cannot reach ${where}: ${error.message}`);
      if (left-- > 0) continue;
      if (error.type === "UNKNOWN_TOPIC_OR_PARTITION") return undefined;
      throw new FatalError(`${where}: ${error.message}`);
    }
  }
}

/** Sends metadata, offset and fetch requests for one topic. */
export class KafkaClient {
  private readonly links = new Map<string, BrokerLink>();
  /** Configured and discovered brokers. A broker that fails moves to the end. */
  private known: string[];
  private closed = false;
  private readonly credentials: Credentials;

  constructor(
    readonly options: ConnectionOptions,
    runtime?: Runtime,
  ) {
    this.credentials = Credentials.acquire(options, runtime);
    this.known = [...options.brokers];
  }

  link(address: string | undefined): BrokerLink {
    if (this.closed) throw new OutageError("the client is closed");
    if (address === undefined) throw new BrokerError("LEADER_NOT_AVAILABLE", "a partition has no leader");
    const link =
      this.links.get(address) ?? new BrokerLink(address, this.credentials, this.options.client_id ?? "rowcall");
    this.links.set(address, link);
    return link;
  }

  /** Tries each known broker until one answers. */
  async anyBroker<T>(ask: (link: BrokerLink) => Promise<T>): Promise<T> {
    let failure: unknown;
    for (const address of [...this.known]) {
      try {
        return await ask(this.link(address));
      } catch (error) {
        if (!(error instanceof OutageError) || error instanceof BrokerError) throw error;
        failure ??= error;
        this.known = [...this.known.filter((other) => other !== address), address];
      }
    }
    throw failure;
  }

  /** The address of every broker in the cluster. The controller comes first. */
  async brokers(): Promise<string[]> {
    const request = { topics: [this.options.topic], allowAutoTopicCreation: false };
    const { brokers, controllerId } = await this.anyBroker((link) =>
      link.send<MetadataResponse>({ api: "Metadata", request, timeoutMs: REQUEST_TIMEOUT_MS, keepErrors: true }),
    );
    return brokers.toSorted((a, b) => +(b.nodeId === controllerId) - +(a.nodeId === controllerId)).map(addressOf);
  }

  /** Logs in to these brokers, and throws unless each offers a usable version of every API. */
  async requireApis(addresses: Iterable<string | undefined>, apis: string[]): Promise<void> {
    for (const address of new Set(addresses)) {
      const versions = await this.link(address).versions();
      for (const api of apis) versions.agree(api);
    }
  }

  describe(): Promise<TopicMetadata> {
    const { topic, brokers: configured } = this.options;
    return this.anyBroker(async (link) => {
      const common = { api: "Metadata", timeoutMs: REQUEST_TIMEOUT_MS };
      const request = { topics: [topic], allowAutoTopicCreation: false };
      const { brokers, topicMetadata } = await link.send<MetadataResponse>({ ...common, request, keepErrors: true });
      const { topicErrorCode = 0, partitionMetadata = [] } = topicMetadata[0] ?? {};
      if (topicErrorCode !== 0) throw withAcl(errorFromCode(topicErrorCode), "Describe", { topic });
      const addresses = new Map(brokers.map((broker) => [broker.nodeId, addressOf(broker)]));
      const current = new Set([...configured, ...addresses.values()]);
      this.known = [...new Set([...this.known, ...current])].filter((address) => current.has(address));
      const leaders = new Map(partitionMetadata.map(({ partitionId, leader }) => [partitionId, addresses.get(leader)]));
      if (!(await link.versions()).common("Metadata", METADATA_WITH_IDS))
        return { leaders, identity: undefined, leaderEpochs: new Map() };

      const { errorCode, leaderEpochs, ...identity } = await link.send({
        ...common,
        request: encodeIdentityRequest(topic),
        versions: METADATA_WITH_IDS,
        decode: decodeIdentity,
      });
      if (errorCode !== 0) throw errorFromCode(errorCode);
      return { leaders, identity, leaderEpochs };
    });
  }

  /** How long the topic keeps a record. Undefined if the broker does not say, as without the ACL DescribeConfigs. */
  async retentionMs(): Promise<number | undefined> {
    type Answer = { resources: { configEntries: { configName: string; configValue: string | null }[] }[] };
    const resource = {
      type: TOPIC_RESOURCE,
      name: this.options.topic,
      configNames: ["retention.ms", "cleanup.policy"],
    };
    const request = { api: "DescribeConfigs", request: { resources: [resource] }, timeoutMs: REQUEST_TIMEOUT_MS };
    const answer = await this.anyBroker((link) => link.send<Answer>(request)).catch(() => undefined);
    const [ms, policy = "delete"] = resource.configNames.map(
      (name) =>
        answer?.resources[0]?.configEntries.find(({ configName }) => configName === name)?.configValue ?? undefined,
    );
    if (ms === undefined) return undefined;
    return Number(ms) < 0 || !policy.includes("delete") ? Number.POSITIVE_INFINITY : Number(ms);
  }

  /** For a timestamp, returns the first offset at or after it, or -1. */
  async offset(leader: string | undefined, partition: number, at: OffsetSpec): Promise<number> {
    const topics = [
      {
        topic: this.options.topic,
        partitions: [{ partition, timestamp: typeof at === "number" ? Math.max(0, at) : TIMESTAMPS[at] }],
      },
    ];
    const { responses } = await this.link(leader).send<{ responses: { partitions: { offset: string }[] }[] }>({
      api: "ListOffsets",
      request: { isolationLevel: at === "high watermark" ? READ_UNCOMMITTED : READ_COMMITTED, topics },
      timeoutMs: REQUEST_TIMEOUT_MS,
    });
    return Number(responses[0]?.partitions[0]?.offset);
  }

  /** Asks the current leader, of epoch `leaderEpoch`, where `epoch` ends in its log. */
  async epochEnd(leader: string | undefined, partition: number, epoch: number, leaderEpoch: number): Promise<EpochEnd> {
    const [api, link] = ["OffsetForLeaderEpoch", this.link(leader)];
    if (!(await link.versions()).common(api)) return { epoch: -1, endOffset: -1 };
    const request = encodeEpochEndRequest(this.options.topic, partition, epoch, leaderEpoch);
    const { errorCode, ...end } = await link.send({
      api,
      request,
      decode: decodeEpochEnd,
      timeoutMs: REQUEST_TIMEOUT_MS,
    });
    if (errorCode !== 0) throw errorFromCode(errorCode);
    return end;
  }

  async fetch(
    leader: string | undefined,
    positions: Map<number, FetchPosition>,
    maxWaitTime: number,
  ): Promise<FetchedPartition[]> {
    const partitions = [...positions].map(([partition, { offset, leaderEpoch }]) => ({
      partition,
      fetchOffset: offset,
      currentLeaderEpoch: leaderEpoch,
      maxBytes: PARTITION_FETCH_BYTES,
    }));
    const topics = [{ topic: this.options.topic, partitions }];
    const link = this.link(leader);
    const request = { isolationLevel: READ_COMMITTED, maxWaitTime, minBytes: 1, maxBytes: FETCH_BYTES, topics };
    return (await link.send({ api: "Fetch", request, decode: decodeFetch, timeoutMs: FETCH_TIMEOUT_MS })).partitions;
  }

  close(): void {
    if (!this.closed) this.credentials.release();
    this.closed = true;
    for (const link of this.links.values()) link.close();
  }
}
