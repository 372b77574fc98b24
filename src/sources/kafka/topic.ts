import { describeAtStart, type KafkaClient, type OffsetSpec, type TopicMetadata } from "../../clients/kafka/client.js";
import { withAcl } from "../../clients/kafka/errors.js";
import { errorFromCode } from "../../clients/kafka/protocol.js";
import type { EpochEnd, TopicIdentity } from "../../clients/kafka/wire-messages.js";
import { UsageError } from "../../core/errors.js";
import type { Bound, Bounds, Range } from "../bounds.js";
import type { Coordinator } from "./coordinator.js";
import type { LogPosition } from "./leader-epochs.js";
import { decodeOffsetMetadata } from "./offset-metadata.js";

/** The topic's latest known metadata: partitions, leaders and identity. */
export class Topic {
  private leaders: TopicMetadata["leaders"] = new Map();
  private leaderEpochs: TopicMetadata["leaderEpochs"] = new Map();
  private known: TopicIdentity | undefined;
  private refreshing: Promise<void> | undefined;
  onChange: (change: "recreated" | "grown") => void = () => {};

  constructor(
    private readonly client: KafkaClient,
    private readonly coordinator: Coordinator,
  ) {}

  get partitionCount(): number {
    return this.leaders.size;
  }

  get partitions(): number[] {
    return Array.from({ length: this.leaders.size }, (_, partition) => partition);
  }

  get identity(): TopicIdentity | undefined {
    return this.known;
  }

  leaderOf(partition: number): string | undefined {
    return this.leaders.get(partition);
  }

  /** -1 if unknown. */
  leaderEpochOf(partition: number): number {
    return this.leaderEpochs.get(partition) ?? -1;
  }

  epochEnd(partition: number, epoch: number, leaderEpoch: number): Promise<EpochEnd> {
    return this.client.epochEnd(this.leaderOf(partition), partition, epoch, leaderEpoch);
  }

  offset(partition: number, at: OffsetSpec): Promise<number> {
    return this.client.offset(this.leaderOf(partition), partition, at);
  }

  /** Unlisted partitions get empty ranges. A start lost to retention is kept, so that the gap is reported. */
  async locate({ from, to, partitions = this.partitions }: Bounds): Promise<Range> {
    const missing = partitions.find((partition) => partition >= this.partitionCount);
    if (missing !== undefined)
      throw new UsageError(`there is no partition ${missing}. The last is ${this.partitionCount - 1}.`);
    const rangeOf = async (partition: number): Promise<[number, number]> => {
      const [start, end] = await Promise.all([this.offset(partition, "start"), this.offset(partition, "end")]);
      const at = async (bound: Bound): Promise<number> => {
        const offset = "offset" in bound ? bound.offset : await this.offset(partition, bound.time);
        return offset < 0 ? end : Math.min(offset, end);
      };
      if (!partitions.includes(partition)) return [end, 0];
      const [first, last] = [(from && (await at(from))) || start, to ? await at(to) : end];
      return first < last ? [first, last] : [end, 0];
    };
    const ranges = await Promise.all(this.partitions.map(rangeOf));
    return {
      starts: ranges.map(([first]) => first),
      ends: ranges.map(([, last]) => last),
      of: this.identity?.topicId ?? "",
    };
  }

  /** Throws what a member of the group would be refused with. It joins no group, and commits nothing. */
  async verify(): Promise<void> {
    const { client, coordinator } = this;
    const tryReading = async (): Promise<void> => {
      await this.refresh();
      await client.requireApis(this.leaders.values(), ["Fetch", "ListOffsets"]);
      const atEnd = { offset: await this.offset(0, "end"), leaderEpoch: -1 };
      const [fetched] = await client.fetch(this.leaderOf(0), new Map([[0, atEnd]]), 0);
      if (fetched?.errorCode) throw withAcl(errorFromCode(fetched.errorCode), "Read", client.options);
      await coordinator.verify();
    };
    // A new cluster makes its offsets topic when it is first asked for a coordinator.
    await describeAtStart(client.options, tryReading, 40);
  }

  refresh(): Promise<void> {
    this.refreshing ??= this.describe().finally(() => {
      this.refreshing = undefined;
    });
    return this.refreshing;
  }

  /** The group's offsets, without those of a deleted topic of this name. */
  async committed(partitions: number[]): Promise<Map<number, LogPosition>> {
    const positions = new Map<number, LogPosition>();
    for (const [partition, committed] of await this.coordinator.committed(partitions)) {
      const position = decodeOffsetMetadata(this.identity, committed);
      if (position) positions.set(partition, position);
    }
    return positions;
  }

  private async describe(): Promise<void> {
    const { leaders, identity, leaderEpochs } = await this.client.describe();
    const recreated = identity && this.identity && identity.topicId !== this.identity.topicId;
    const grown = leaders.size > this.leaders.size;
    this.leaders = leaders;
    this.leaderEpochs = leaderEpochs;
    this.known = identity ?? this.identity;
    if (recreated) this.onChange("recreated");
    else if (grown) this.onChange("grown");
  }
}
