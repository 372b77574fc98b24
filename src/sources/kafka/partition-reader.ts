import { BrokerRefusal, UnreadableBatch } from "../../clients/kafka/errors.js";
import {
  endOf,
  type KafkaRecord,
  recordBatches,
  recordHeaders,
  textOrBase64,
} from "../../clients/kafka/record-batches.js";
import type { FetchedPartition } from "../../clients/kafka/wire-messages.js";
import { sleep } from "../../core/clock.js";
import { FatalError, messageOf } from "../../core/errors.js";
import { rememberingLast } from "../../core/remembering.js";
import { type Row, withinLimit } from "../../rows/row.js";
import { BATCH_BYTES, BATCH_ROWS, type RowBatch } from "../source.js";
import type { Deserializer } from "./deserializer.js";
import { LeaderEpochs, type LogPosition } from "./leader-epochs.js";
import { type CursorContext, type Fetched, PartitionCursor } from "./partition-cursor.js";

const AT_END_POLL_MS = 250;
const PAST_DAMAGE =
  "Restore the partition from a sound replica, or move the group's offset past that batch to give up its records.";

export interface ReaderContext extends CursorContext {
  values: Deserializer;
  /** Whether each row gets its `record`. */
  withRecord?: boolean | undefined;
}

/** What a reader needs from its group member. A scan has no consumer. */
export interface Consumer {
  epochs: LeaderEpochs;
  wantedRows?: (() => number) | undefined;
  /** Resolves when a new group's start is committed. */
  untilBegun?(): Promise<void>;
  /** Offsets cannot go back under a running actor, so this stops the reader and starts another at `position`. */
  rewind(position: LogPosition): Promise<never>;
  /** Resolves when every row below `offset` is stored and committed. */
  untilCommitted(offset: number): Promise<void>;
}

/** Turns one partition's log into batches of rows, up to `end`, which may change. */
export class PartitionReader {
  private readonly cursor: PartitionCursor;
  private readonly epochs: LeaderEpochs;
  private position = 0;
  /** The prefetched next response. */
  private prefetched: Promise<Fetched> | undefined;

  constructor(
    private readonly partition: number,
    private readonly end: () => number,
    private readonly context: ReaderContext,
    private readonly signal: AbortSignal,
    private readonly consumer?: Consumer,
  ) {
    this.cursor = new PartitionCursor(partition, context, signal);
    this.epochs = consumer?.epochs ?? new LeaderEpochs();
  }

  /** `start` overrides the log start offset when nothing is committed. */
  async *batches(from: "committed" | "start", start?: number): AsyncGenerator<RowBatch> {
    await this.consumer?.untilBegun?.();
    const committed = from === "start" ? undefined : await this.cursor.committed();
    try {
      yield* this.readFrom(committed ?? (start === undefined ? undefined : { offset: start }));
    } catch (error) {
      const isRefusal = error instanceof BrokerRefusal;
      if (this.signal.aborted || (error instanceof FatalError && !isRefusal)) throw error;
      const where = `cannot read ${this.context.topicName} partition ${this.partition} at offset ${this.position}`;
      const isDamage = isRefusal ? error.type === "CORRUPT_MESSAGE" : error instanceof UnreadableBatch;
      if (!isDamage) throw new (isRefusal ? FatalError : Error)(`${where}: ${messageOf(error)}`);
      // The rows before the damage are stored first, so that moving the offset past it loses none of them.
      const problem = `${where}: ${isRefusal ? error.reason : messageOf(error)}`;
      if (this.consumer) this.context.log("warn", `${problem}; stopping once the rows before it are stored`);
      yield { rows: [], nextOffset: this.position, remaining: 0, last: !!this.consumer };
      await this.consumer?.untilCommitted(this.position);
      throw new FatalError(`${problem}. ${PAST_DAMAGE}`);
    }
  }

  private async *readFrom(wanted: LogPosition | undefined): AsyncGenerator<RowBatch> {
    const { cursor, epochs } = this;
    this.position = wanted?.offset ?? 0;
    let target = await cursor.seek(wanted);
    epochs.restart(target.after);
    for (;;) {
      this.position = target.offset;
      yield { ...this.batch([], target.stableOffset), expired: target.expired };
      yield* this.readUntilMoved();
      target = await cursor.seek(epochs.positionOf(this.position));
      if (target.offset >= this.position) continue;
      await this.consumer?.rewind(target);
      epochs.restart(target.after);
    }
  }

  private async *readUntilMoved(): AsyncGenerator<RowBatch> {
    for (;;) {
      // Another member may join with a later end.
      while (this.position >= this.end()) await sleep(this.context.clock, AT_END_POLL_MS, this.signal);
      const fetched = await (this.prefetched ?? this.fetch(this.epochs.positionOf(this.position)));
      this.prefetched = undefined;
      if (fetched === "moved") return;
      yield* this.decode(fetched);
    }
  }

  /** A reader with an end does not wait for records, because truncation may lower the end to its position. */
  private fetch(position: LogPosition): Promise<Fetched> {
    return this.cursor.fetch(position, Number.isFinite(this.end()));
  }

  /** Prefetches when the current fetch is nearly used up, so that no call waits for the broker. */
  private prefetch(fetchEnd: ReturnType<typeof endOf>, logEnd: number): void {
    if (this.prefetched || !fetchEnd || fetchEnd.offset >= logEnd || fetchEnd.offset - this.position > BATCH_ROWS)
      return;
    const position = this.epochs.positionOf(fetchEnd.offset);
    // The truncation check uses the last batch's epoch, so the reader must have reached that epoch.
    if (fetchEnd.leaderEpoch >= 0 && position.after?.epoch !== fetchEnd.leaderEpoch) return;
    this.prefetched = this.fetch(position);
    this.prefetched.catch(() => {});
  }

  private async *decode(fetched: FetchedPartition): AsyncGenerator<RowBatch> {
    const { topicName, values, withRecord } = this.context;
    const wantedRows = this.consumer?.wantedRows ?? (() => BATCH_ROWS);
    const end = this.end();
    const stampOf = rememberingLast((timestamp: number) => `${topicName} ${timestamp}`);
    let rows: Row[] = [];
    let bytes = 0;
    let tombstones = 0;
    const take = (): RowBatch => {
      const batch = { ...this.batch(rows, fetched.stableOffset), tombstones };
      [rows, bytes, tombstones] = [[], 0, 0];
      return batch;
    };
    try {
      const fetchEnd = endOf(fetched.records);
      for (const { records, baseOffset, nextOffset, leaderEpoch } of recordBatches(fetched)) {
        this.epochs.note(leaderEpoch, Math.max(baseOffset, this.position));
        for (const read of records) {
          const { offset, timestamp, key, value, trace } = read;
          if (offset < this.position) continue;
          if (offset >= end) break;
          if (rows.length >= wantedRows() || bytes >= BATCH_BYTES) {
            this.prefetch(fetchEnd, Math.min(end, fetched.stableOffset));
            yield take();
          }
          let content = value && values.read(value, this.signal, read.headers);
          if (content instanceof Promise) {
            // The rows before this one need not wait for the registry.
            content.catch(() => {});
            yield take();
            content = await content;
          }
          this.position = offset + 1;
          if (content === null) {
            tombstones++;
            continue;
          }
          const { text, identity, damage, typed } = withinLimit(content);
          const record = withRecord ? recordOf(topicName, read) : undefined;
          const stamp = stampOf(timestamp);
          rows.push({ offset, stamp, time: timestamp, key, trace, text, identity, damage, typed, record });
          bytes += content.text.length;
        }
        this.position = Math.max(this.position, Math.min(nextOffset, end));
        if (this.position >= end) break;
      }
    } catch (error) {
      if (error instanceof UnreadableBatch) yield take();
      throw error;
    }
    yield take();
  }

  private batch(rows: Row[], logEnd: number): RowBatch {
    const end = this.end();
    const remaining = Math.max(0, Math.min(logEnd, end) - this.position);
    return { rows, nextOffset: this.position, remaining, last: this.position >= end };
  }
}

function recordOf(topic: string, { key, timestamp, headers }: KafkaRecord): Row["record"] {
  return {
    topic,
    key: key === undefined ? null : textOrBase64(Buffer.from(key, "latin1")),
    // Kafka writes -1 for a record with no time.
    timestamp: timestamp < 0 ? null : new Date(timestamp).toJSON(),
    headers: recordHeaders(headers),
  };
}
