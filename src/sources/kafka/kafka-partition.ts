import type { TopicIdentity } from "../../clients/kafka/wire-messages.js";
import { waitFor } from "../../core/abort.js";
import { sleep } from "../../core/clock.js";
import type { Partition } from "../source.js";
import type { Committed } from "./coordinator.js";
import { LeaderEpochs, type LogPosition } from "./leader-epochs.js";
import { encodeOffsetMetadata } from "./offset-metadata.js";
import { type Consumer, PartitionReader, type ReaderContext } from "./partition-reader.js";

const COMMIT_POLL_MS = 50;

interface Group {
  /** Overrides the log start offset when nothing is committed. */
  start: number | undefined;
  end(): number;
  /** Resolves when a new group's start is committed. */
  untilBegun(signal: AbortSignal): Promise<void>;
  commit(current: () => Committed, signal: AbortSignal): Promise<void>;
  /** Ends this lease, and takes a new one, which reads from the committed offset. */
  restart(): void;
}

/** One lease of a partition. It reads from the group's offset, and commits each offset with its leader epoch. */
export class KafkaPartition implements Partition {
  readonly origin: string;
  readonly isQuick = true;
  readonly epochs = new LeaderEpochs();
  /** The latest offset that this lease has committed. */
  committed = -1;
  private readonly topic: TopicIdentity | undefined;
  /** Where the log was truncated. Higher offsets now belong to records that this lease has not read. */
  private truncation: LogPosition | undefined;

  constructor(
    readonly id: number,
    private readonly context: ReaderContext,
    private readonly group: Group,
  ) {
    this.topic = context.topic.identity;
    this.origin = encodeOffsetMetadata(this.topic);
  }

  readonly read: Partition["read"] = (signal, wantedRows) => {
    const { id, context, group, epochs } = this;
    const consumer: Consumer = {
      epochs,
      wantedRows,
      untilBegun: () => group.untilBegun(signal),
      rewind: (position) => {
        this.rewind(position);
        return waitFor<never>(signal, () => undefined);
      },
      untilCommitted: async (offset) => {
        while (this.committed < offset) await sleep(context.clock, COMMIT_POLL_MS, signal);
      },
    };
    return new PartitionReader(id, group.end, context, signal, consumer).batches("committed", group.start);
  };

  readonly commit: Partition["commit"] = async (wanted, signal) => {
    const current = (): Committed => {
      const { offset, after } =
        this.truncation && wanted > this.truncation.offset ? this.truncation : this.epochs.positionOf(wanted);
      return { offset, metadata: encodeOffsetMetadata(this.topic, after) };
    };
    await this.group.commit(current, signal);
    if (!this.truncation) this.committed = wanted;
  };

  /** Stops committing above `position`. The next lease checks the log, and resumes from there. */
  rewind(position: LogPosition): void {
    if (!this.truncation || position.offset < this.truncation.offset) this.truncation = position;
    this.committed = -1;
    this.group.restart();
  }
}
