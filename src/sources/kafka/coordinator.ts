import { randomUUID } from "node:crypto";
import type { BrokerLink } from "../../clients/kafka/broker-link.js";
import { type KafkaClient, REQUEST_TIMEOUT_MS } from "../../clients/kafka/client.js";
import { addressOf } from "../../clients/kafka/connection.js";
import { BrokerError, BrokerRefusal, isGroupChange, withAcl } from "../../clients/kafka/errors.js";
import { errorFromCode, MemberAssignment, MemberMetadata } from "../../clients/kafka/protocol.js";
import { decodeOffsetDelete, encodeOffsetDelete } from "../../clients/kafka/wire-messages.js";
import { FatalError } from "../../core/errors.js";

const PROTOCOL = "rowcall-cooperative-1";
const MEMBER_APIS = ["JoinGroup", "SyncGroup", "Heartbeat", "LeaveGroup", "OffsetCommit", "OffsetFetch"];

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
  metadata: string;
}

interface JoinResponse {
  generationId: number;
  memberId: string;
  members: { memberId: string; memberMetadata: Buffer }[];
}

/** Sends requests to a group's coordinator. A join blocks the client's connection to that broker. */
export class Coordinator {
  private address: string | undefined;

  constructor(
    private readonly client: KafkaClient,
    private readonly options: { group: string; topic: string; session_timeout: number },
  ) {}

  /**
   * Throws what a member would be refused with, and does not disturb the group. A broker checks a join's ACL, its
   * session timeout and its protocol before it finds that it has never heard of the member.
   */
  async verify(): Promise<void> {
    await this.requireApis(MEMBER_APIS);
    try {
      await this.leave((await this.join(`rowcall-check-${randomUUID()}`, Buffer.alloc(0))).memberId);
    } catch (error) {
      if (!isGroupChange(error)) throw error;
    }
  }

  requireApis(apis: string[]): Promise<void> {
    return this.ask("ApiVersions", () => this.client.requireApis([this.address], apis));
  }

  /** Only the group's leader is told the members. */
  async join(memberId: string, userData: Buffer): Promise<Generation & { members: MemberData[] }> {
    const { topic, session_timeout: sessionTimeout } = this.options;
    const groupProtocols = [
      { name: PROTOCOL, metadata: MemberMetadata.encode({ version: 0, topics: [topic], userData }) },
    ];
    const request = {
      memberId,
      sessionTimeout,
      rebalanceTimeout: sessionTimeout,
      protocolType: "consumer",
      groupProtocols,
    };
    const joined = await this.send<JoinResponse>("JoinGroup", request, 2 * sessionTimeout + REQUEST_TIMEOUT_MS);
    const members = joined.members.map((member) => {
      const data = MemberMetadata.decode(member.memberMetadata);
      return { memberId: member.memberId, topic: data?.topics[0] ?? "", userData: data?.userData ?? Buffer.alloc(0) };
    });
    return { memberId: joined.memberId, groupGenerationId: joined.generationId, members };
  }

  async sync(
    { memberId, groupGenerationId: generationId }: Generation,
    assignments: (MemberData & { partitions: number[] })[],
  ): Promise<{ partitions: number[]; userData: Buffer }> {
    const groupAssignment = assignments.map(({ memberId, topic, partitions, userData }) => ({
      memberId,
      memberAssignment: MemberAssignment.encode({ version: 0, assignment: { [topic]: partitions }, userData }),
    }));
    const timeoutMs = this.options.session_timeout + REQUEST_TIMEOUT_MS;
    const answer = await this.send<{ memberAssignment: Buffer }>(
      "SyncGroup",
      { generationId, memberId, groupAssignment },
      timeoutMs,
    );
    const assigned = MemberAssignment.decode(answer.memberAssignment);
    if (!assigned) throw new BrokerError("REBALANCE_IN_PROGRESS", "the group's leader sent no assignment");
    // In a group of the consumer protocol (KIP-848) the broker assigns the partitions, and adds no data of rowcall's.
    if (!assigned.userData?.length) throw this.foreignGroup();
    return { partitions: assigned.assignment[this.options.topic] ?? [], userData: assigned.userData };
  }

  async heartbeat(generation: Generation): Promise<void> {
    await this.send("Heartbeat", generation);
  }

  async leave(memberId: string): Promise<void> {
    await this.send("LeaveGroup", { memberId });
  }

  async commit(generation: Generation, commits: Map<number, Committed>): Promise<void> {
    const partitions = [...commits].map(([partition, { offset, metadata }]) => ({
      partition,
      offset: String(offset),
      metadata,
    }));
    const topics = [{ topic: this.options.topic, partitions }];
    await this.send("OffsetCommit", { ...generation, topics });
  }

  /** Partitions with no committed offset are left out. */
  async committed(partitions: number[]): Promise<Map<number, Committed>> {
    type Found = { partition: number; offset: string; metadata: string | null };
    const topics = [{ topic: this.options.topic, partitions: partitions.map((partition) => ({ partition })) }];
    const { responses } = await this.send<{ responses: { partitions: Found[] }[] }>("OffsetFetch", { topics });
    const found = responses.flatMap((response) => response.partitions).filter(({ offset }) => Number(offset) >= 0);
    return new Map(
      found.map(({ partition, offset, metadata }) => [partition, { offset: Number(offset), metadata: metadata ?? "" }]),
    );
  }

  /** By topic: the partitions in which the group has an offset. */
  async committedPartitions(): Promise<Map<string, number[]>> {
    type Found = { topic: string; partitions: { partition: number }[] };
    const { responses } = await this.send<{ responses: Found[] }>("OffsetFetch", { topics: [] });
    return new Map(responses.map(({ topic, partitions }) => [topic, partitions.map(({ partition }) => partition)]));
  }

  async memberCount(): Promise<number> {
    const request = { groupIds: [this.options.group] };
    const { groups } = await this.send<{ groups: { members: unknown[] }[] }>("DescribeGroups", request);
    return groups[0]?.members.length ?? 0;
  }

  /** Kafka refuses this while the group has members. */
  async deleteGroup(): Promise<void> {
    await this.ask("DeleteGroups", async (link, common) => {
      const request = [this.options.group];
      const { results } = await link.send<{ results: { errorCode: number }[] }>({ ...common, request });
      if (results[0]?.errorCode) throw errorFromCode(results[0].errorCode);
    });
  }

  /** Deletes the group's offsets in this topic alone. Kafka refuses this while a member reads the topic. */
  async deleteOffsets(partitions: number[]): Promise<void> {
    const request = encodeOffsetDelete(this.options.group, this.options.topic, partitions);
    await this.ask("OffsetDelete", async (link, common) => {
      const { errorCode } = await link.send({ ...common, request, decode: decodeOffsetDelete });
      if (errorCode) throw errorFromCode(errorCode);
    });
  }

  private send<T>(api: string, request: object, timeoutMs = REQUEST_TIMEOUT_MS): Promise<T> {
    return this.ask(api, (link) =>
      link.send<T>({ api, request: { groupId: this.options.group, ...request }, timeoutMs }),
    );
  }

  private async ask<T>(
    api: string,
    exchange: (link: BrokerLink, common: { api: string; timeoutMs: number }) => Promise<T>,
  ): Promise<T> {
    const { group: groupId } = this.options;
    try {
      this.address ??= await this.client.anyBroker(async (link) => {
        const find = { api: "FindCoordinator", request: { groupId }, timeoutMs: REQUEST_TIMEOUT_MS };
        const { coordinator } = await link.send<{ coordinator: { host: string; port: number } }>(find);
        return addressOf(coordinator);
      });
      return await exchange(this.client.link(this.address), { api, timeoutMs: REQUEST_TIMEOUT_MS });
    } catch (error) {
      if (!isGroupChange(error)) this.address = undefined;
      if (!(error instanceof BrokerRefusal)) throw error;
      if (error.type === "INCONSISTENT_GROUP_PROTOCOL") throw this.foreignGroup();
      if (error.type === "INVALID_SESSION_TIMEOUT")
        throw new FatalError(
          `Kafka refused a "session_timeout" of ${this.options.session_timeout / 1000} s. Choose one between the broker's group.min.session.timeout.ms and group.max.session.timeout.ms.`,
        );
      const deletesGroup = api.includes("Delete") && error.type === "GROUP_AUTHORIZATION_FAILED";
      const denial = withAcl(error, deletesGroup ? "Delete" : "Read", this.options);
      if (denial !== error) throw denial;
      throw new FatalError(`Kafka refused this worker's ${api} for group ${groupId}: ${error.reason}`);
    }
  }

  private foreignGroup(): FatalError {
    return new FatalError(
      `the group ${this.options.group} has consumers that are not rowcall workers. Stop them, or give the source another "group".`,
    );
  }
}
