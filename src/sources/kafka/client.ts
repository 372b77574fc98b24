/**
 * The only file that imports kafkajs, which gives connections, TLS, SASL and most protocol messages.
 * Its consumer is not used: it cannot drain a partition before giving it up, resets lost offsets silently,
 * and sleeps while partitions are paused.
 */
import { createRequire } from "node:module";
import { connect, type Socket } from "node:net";
import { connect as connectTls } from "node:tls";
import kafkajs, { type Broker, type Cluster, type ISocketFactoryArgs, type SASLOptions } from "kafkajs";
import { unlessAborted } from "../../core/abort.js";
import { FatalError, messageOf, OutageError } from "../../core/errors.js";
import type { KafkaOptions } from "./options.js";
import {
  decodeFetch,
  decodeIdentity,
  encodeIdentityRequest,
  type FetchedPartition,
  type TopicIdentity,
} from "./wire-messages.js";

const require = createRequire(import.meta.url);
const Encoder = require("kafkajs/src/protocol/encoder");
const fetchRequest = require("kafkajs/src/protocol/requests/fetch/v11/request");
const RequestQueue = require("kafkajs/src/network/requestQueue");
const { createErrorFromCode } = require("kafkajs/src/protocol/error");
const { MemberAssignment, MemberMetadata } = kafkajs.AssignerProtocol;

const REQUEST_TIMEOUT_MS = 30_000;
const PARTITION_FETCH_BYTES = 1 << 20;
const FETCH_BYTES = 16 << 20;
const METADATA_API = 3;
const PROTOCOL = "rowcall-cooperative-1";
const NEEDS_A_PERSON = /AUTHORIZATION_FAILED|SASL_MECHANISM|UNSUPPORTED_VERSION|INVALID_SESSION|INCONSISTENT_GROUP/;

/** The broker answered, with an error that can pass. */
export class BrokerError extends OutageError {
  constructor(
    readonly type: string,
    message: string,
  ) {
    super(message);
  }
}

export type Connection = Pick<KafkaOptions, "brokers" | "topic" | "tls" | "sasl"> & { group: string };
export interface Generation {
  memberId: string;
  groupGenerationId: number;
}
export interface MemberData {
  memberId: string;
  topic: string;
  userData: Buffer;
}
export interface Committed {
  offset: number;
  label: string;
}

/** The parts of a kafkajs broker that its typings leave out. */
interface FullBroker extends Broker {
  versions: Record<number, { maxVersion: number }>;
  connectionPool: { send<T>(message: { request: unknown; response: unknown }): Promise<T> };
  joinGroup(request: object): Promise<{
    generationId: number;
    memberId: string;
    members: { memberId: string; memberMetadata: Buffer }[];
  }>;
  syncGroup(request: object): Promise<{ memberAssignment: Buffer }>;
  heartbeat(request: object): Promise<unknown>;
  leaveGroup(request: object): Promise<unknown>;
}

interface Session {
  cluster: Cluster;
  ready: Promise<void>;
  ended: AbortController;
  coordinator?: Promise<Broker>;
}

/** Requests about one topic and one group. A broker answers a connection in order, so slow requests get their own client. */
export class KafkaClient {
  private session: Session | undefined;
  private closed = false;

  constructor(private readonly options: Connection) {
    RequestQueue.prototype.scheduleCheckPendingRequests = checkOnlyWhilePending;
  }

  /** Each partition's leader, and the topic's identity where the broker is new enough to give it. */
  describe(): Promise<{ leaders: Map<number, number>; identity: TopicIdentity | undefined }> {
    return this.use(async ({ cluster }) => {
      const { topic } = this.options;
      await cluster.refreshMetadata();
      const leaders = new Map(cluster.findTopicPartitionMetadata(topic).map((p) => [p.partitionId, p.leader]));
      const broker = (await cluster.findControllerBroker()) as FullBroker;
      if ((broker.versions[METADATA_API]?.maxVersion ?? 0) < 10) return { leaders, identity: undefined };
      const encode = (): unknown => new Encoder().writeBuffer(encodeIdentityRequest(topic));
      const request = { apiKey: METADATA_API, apiVersion: 10, apiName: "Metadata", encode };
      const { errorCode, ...identity } = await send(broker, request, decodeIdentity);
      if (errorCode !== 0) throw createErrorFromCode(errorCode);
      return { leaders, identity };
    });
  }

  /** The first offset of each partition, or the one after its last finished transaction. */
  offsets(partitions: number[], at: "start" | "end"): Promise<Map<number, number>> {
    return this.use(async ({ cluster }) => {
      const wanted = partitions.map((partition) => ({ partition }));
      const topics = await cluster.fetchTopicsOffset([
        { topic: this.options.topic, partitions: wanted, fromBeginning: at === "start" },
      ]);
      const found = topics.flatMap((topic) => topic.partitions);
      if (found.length < partitions.length) throw new Error("a partition has no leader");
      return new Map(found.map(({ partition, offset }) => [partition, Number(offset)]));
    });
  }

  fetch(leader: number, offsets: Map<number, number>, maxWaitTime: number): Promise<FetchedPartition[]> {
    return this.use(async ({ cluster }) => {
      const broker = (await cluster.findBroker({ nodeId: String(leader) })) as FullBroker;
      const partitions = [...offsets].map(([partition, fetchOffset]) => ({
        partition,
        fetchOffset,
        maxBytes: PARTITION_FETCH_BYTES,
      }));
      const topics = [{ topic: this.options.topic, partitions }];
      const request = fetchRequest({ replicaId: -1, maxWaitTime, minBytes: 1, maxBytes: FETCH_BYTES, topics });
      return (await send(broker, request, decodeFetch)).partitions;
    });
  }

  /** Only the group's leader is told the members. */
  join(memberId: string, userData: Buffer, sessionTimeout: number): Promise<Generation & { members: MemberData[] }> {
    const metadata = MemberMetadata.encode({ version: 0, topics: [this.options.topic], userData });
    const groupProtocols = [{ name: PROTOCOL, metadata }];
    return this.coordinate(async (broker, groupId) => {
      const request = { groupId, memberId, sessionTimeout, rebalanceTimeout: sessionTimeout, groupProtocols };
      const joined = await broker.joinGroup(request);
      const members = joined.members.map((member) => {
        const data = MemberMetadata.decode(member.memberMetadata);
        return { memberId: member.memberId, topic: data?.topics[0] ?? "", userData: data?.userData ?? Buffer.alloc(0) };
      });
      return { memberId: joined.memberId, groupGenerationId: joined.generationId, members };
    }, sessionTimeout);
  }

  sync(
    { memberId, groupGenerationId: generationId }: Generation,
    shares: (MemberData & { partitions: number[] })[],
  ): Promise<{ partitions: number[]; userData: Buffer }> {
    const groupAssignment = shares.map(({ memberId, topic, partitions, userData }) => ({
      memberId,
      memberAssignment: MemberAssignment.encode({ version: 0, assignment: { [topic]: partitions }, userData }),
    }));
    return this.coordinate(async (broker, groupId) => {
      const { memberAssignment } = await broker.syncGroup({ groupId, generationId, memberId, groupAssignment });
      const share = MemberAssignment.decode(memberAssignment);
      if (!share) throw new Error("the group's leader sent no assignment");
      return { partitions: share.assignment[this.options.topic] ?? [], userData: share.userData };
    });
  }

  async heartbeat(generation: Generation): Promise<void> {
    await this.coordinate((broker, groupId) => broker.heartbeat({ groupId, ...generation }));
  }

  async leave(memberId: string): Promise<void> {
    await this.coordinate((broker, groupId) => broker.leaveGroup({ groupId, memberId }));
  }

  async commit(generation: Generation, partition: number, { offset, label }: Committed): Promise<void> {
    const topics = [
      { topic: this.options.topic, partitions: [{ partition, offset: String(offset), metadata: label }] },
    ];
    await this.coordinate((broker, groupId) => broker.offsetCommit({ groupId, ...generation, topics }));
  }

  /** Partitions with no committed offset are left out. */
  committed(partitions: number[]): Promise<Map<number, Committed>> {
    const topics = [
      { topic: this.options.topic, partitions: partitions.map((partition) => ({ partition, offset: "" })) },
    ];
    return this.coordinate(async (broker, groupId) => {
      const { responses } = await broker.offsetFetch({ groupId, topics });
      const found: { partition: number; offset: string; metadata?: string }[] = responses.flatMap((r) => r.partitions);
      const known = found.filter(({ offset }) => Number(offset) >= 0);
      return new Map(known.map((p) => [p.partition, { offset: Number(p.offset), label: p.metadata ?? "" }]));
    });
  }

  close(): void {
    this.closed = true;
    this.session?.ended.abort(new Error("the client is closed"));
  }

  private coordinate<T>(action: (broker: FullBroker, groupId: string) => Promise<T>, extraMs = 0): Promise<T> {
    const { group: groupId } = this.options;
    return this.use(async (session) => {
      session.coordinator ??= session.cluster.findGroupCoordinator({ groupId });
      return action((await session.coordinator) as FullBroker, groupId);
    }, extraMs);
  }

  /** After a failure the connections and what they cached are dropped whole, and the next request starts afresh. */
  private async use<T>(action: (session: Session) => Promise<T>, extraMs = 0): Promise<T> {
    if (this.closed) throw new OutageError("the client is closed");
    if (!this.session || this.session.ended.signal.aborted) this.session = openSession(this.options);
    const { session } = this;
    const timer = setTimeout(() => session.ended.abort(new Error("no answer in time")), REQUEST_TIMEOUT_MS + extraMs);
    try {
      return await unlessAborted(
        session.ready.then(() => action(session)),
        session.ended.signal,
      );
    } catch (cause) {
      const error = translate(cause);
      if (!isGroupChange(error)) session.ended.abort(new Error(error.message));
      throw error;
    } finally {
      clearTimeout(timer);
    }
  }
}

export function errorFromCode(code: number): Error {
  return translate(createErrorFromCode(code));
}

/** The connection is sound, but the member has to join again. */
export function isGroupChange(error: unknown): error is BrokerError {
  return (
    error instanceof BrokerError && /^(REBALANCE_IN_PROGRESS|ILLEGAL_GENERATION|UNKNOWN_MEMBER_ID)$/.test(error.type)
  );
}

function translate(thrown: unknown): Error {
  let error = thrown as Error & { type?: string };
  while (error.cause instanceof Error) error = error.cause;
  const message = error.type ? `${error.type}: ${error.message}` : messageOf(error);
  if (error.name === "KafkaJSSASLAuthenticationError" || NEEDS_A_PERSON.test(error.type ?? "")) {
    return new FatalError(`Kafka refused this worker: ${message}`);
  }
  return error.type ? new BrokerError(error.type, message) : new OutageError(message);
}

function send<T>(broker: FullBroker, request: unknown, decode: (payload: Buffer) => T): Promise<T> {
  return broker.connectionPool.send<T>({ request, response: { decode, parse: (decoded: T) => decoded } });
}

function openSession({ brokers, topic, tls, sasl }: Connection): Session {
  const ended = new AbortController();
  const socketFactory = ({ host, port, onConnect }: ISocketFactoryArgs): Socket => {
    ended.signal.throwIfAborted();
    const servername = /[a-z]/i.test(host) ? host : undefined;
    const socket = tls ? connectTls({ host, port, servername, ...tls }, onConnect) : connect({ host, port }, onConnect);
    ended.signal.addEventListener("abort", () => socket.destroy(ended.signal.reason));
    return socket.setKeepAlive(true, 60_000).setNoDelay(true);
  };
  const kafka = new kafkajs.Kafka({
    clientId: "rowcall",
    // kafkajs moves on to the next broker with each retry.
    retry: { retries: brokers.length - 1, initialRetryTime: 10, multiplier: 1 },
    brokers,
    sasl: sasl as SASLOptions | undefined,
    socketFactory,
    connectionTimeout: 5000,
    // Its own deadlines poll ten times a second on every connection.
    enforceRequestTimeout: false,
    logLevel: kafkajs.logLevel.NOTHING,
  });
  // A partition assigner is kafkajs's documented way to reach its cluster.
  let cluster!: Cluster;
  const capture = (given: { cluster: Cluster }): ReturnType<typeof kafkajs.PartitionAssigners.roundRobin> => {
    cluster = given.cluster;
    return kafkajs.PartitionAssigners.roundRobin(given as never);
  };
  kafka.consumer({ groupId: "unused", allowAutoTopicCreation: false, partitionAssigners: [capture] });
  return { cluster, ended, ready: cluster.connect().then(() => cluster.addTargetTopic(topic)) };
}

/** Replaces a kafkajs method that sets a negative timer over and over, even with nothing to send. */
function checkOnlyWhilePending(this: {
  pending: unknown[];
  throttledUntil: number;
  throttleCheckTimeoutId: NodeJS.Timeout | null;
  checkPendingRequests(): void;
}): void {
  if (this.throttleCheckTimeoutId || this.pending.length === 0) return;
  const check = (): void => {
    this.throttleCheckTimeoutId = null;
    this.checkPendingRequests();
  };
  this.throttleCheckTimeoutId = setTimeout(check, Math.max(10, this.throttledUntil - Date.now()));
}
