import { unlessAborted } from "../../core/abort.js";
import { sleep } from "../../core/clock.js";
import { FatalError, messageOf, OutageError } from "../../core/errors.js";
import type { Outages } from "../../core/outage.js";
import { rememberingLast } from "../../core/remembering.js";
import type { Runtime } from "../../core/runtime.js";
import { BatchTooLarge } from "../../kafka/compression.js";
import { endOf, recordBatches } from "../../kafka/record-batches.js";
import type { FetchedPartition } from "../../kafka/wire-messages.js";
import { BATCH_BYTES, BATCH_ROWS, type Row, type RowBatch, withinLimit } from "../source.js";
import type { Fetcher } from "./fetcher.js";
import type { Topic } from "./topic.js";
import type { Values } from "./values.js";

const AT_END_POLL_MS = 250;

type Fetched = FetchedPartition | "out of range";

export interface ReaderContext extends Runtime {
  topicName: string;
  topic: Topic;
  fetcher: Fetcher;
  values: Values;
  outages: Outages;
}

/** Turns one partition's log into batches of rows, up to `end`, which may grow. */
export class PartitionReader {
  private position = 0;
  /** What follows the records that are being decoded. */
  private ahead: Promise<Fetched> | undefined;

  constructor(
    private readonly partition: number,
    private readonly end: () => number,
    private readonly context: ReaderContext,
    private readonly signal: AbortSignal,
    private readonly wantedRows: () => number = () => BATCH_ROWS,
  ) {}

  /** `start` is where to begin with no committed offset, in place of the log's own start. */
  async *batches(from: "committed" | "start", start?: number): AsyncGenerator<RowBatch> {
    const { topic, clock } = this.context;
    const { partition, signal } = this;
    const committed =
      from === "start" ? undefined : (await this.ask(() => topic.committed([partition]))).get(partition);
    yield await this.seek(committed ?? start);

    for (;;) {
      // Another member may join with a later end.
      while (this.position >= this.end()) await sleep(clock, AT_END_POLL_MS, signal);
      const fetched = await (this.ahead ?? this.fetch(this.position));
      this.ahead = undefined;
      if (fetched !== "out of range") {
        yield* this.decode(fetched);
        continue;
      }
      const before = this.position;
      const batch = await this.seek(before);
      // Offsets cannot go back under a running actor, so its successor starts over.
      if (this.position < before) throw new Error(`the log now ends before offset ${before}`);
      yield batch;
    }
  }

  private fetch(offset: number): Promise<Fetched> {
    return this.ask(() => this.context.fetcher.fetch(this.partition, offset, this.signal));
  }

  /** When little of a fetch is left, the next is asked for, so that no call waits for the broker. */
  private fetchAhead(offset: number | undefined, logEnd: number): void {
    if (this.ahead || offset === undefined || offset >= logEnd || offset - this.position > BATCH_ROWS) return;
    this.ahead = this.fetch(offset);
    this.ahead.catch(() => {});
  }

  /** Moves to `wanted`, or to the log's start where the log does not hold that offset. */
  private async seek(wanted: number | undefined): Promise<RowBatch> {
    const { topic, topicName, log } = this.context;
    const { partition } = this;
    const start = await this.ask(() => topic.offset(partition, "start"));
    const end = await this.ask(() => topic.offset(partition, "end"));
    this.position = wanted !== undefined && wanted >= start && wanted <= end ? wanted : start;

    const expired = Math.max(0, start - (wanted ?? start));
    const where = `${topicName} partition ${partition}`;
    if (expired > 0) {
      const message = `retention removed offsets ${wanted} to ${start - 1} of ${where} before they were processed`;
      log("error", `${message}; going on from ${start}`, { partition, expired });
    } else if (wanted !== undefined && wanted > end) {
      log("warn", `${where} ends at ${end}, before offset ${wanted}; reading it again from ${start}`, { partition });
    }
    return { ...this.batch([], end), expired };
  }

  private async *decode(fetched: FetchedPartition): AsyncGenerator<RowBatch> {
    const { topicName, values } = this.context;
    const end = this.end();
    const stampOf = rememberingLast((timestamp: number) => `${topicName} ${timestamp}`);
    let rows: Row[] = [];
    let bytes = 0;
    let tombstones = 0;
    try {
      const fetchEnd = endOf(fetched.records);
      for (const { records, nextOffset } of recordBatches(fetched)) {
        for (const { offset, timestamp, key, value, trace } of records) {
          if (offset < this.position) continue;
          if (offset >= end) break;
          if (rows.length >= this.wantedRows() || bytes >= BATCH_BYTES) {
            this.fetchAhead(fetchEnd, Math.min(end, fetched.stableOffset));
            yield { ...this.batch(rows, fetched.stableOffset), tombstones };
            [rows, bytes, tombstones] = [[], 0, 0];
          }
          let content = value && values.read(value, this.signal);
          if (content instanceof Promise) {
            // The rows before this one need not wait for the registry.
            content.catch(() => {});
            yield { ...this.batch(rows, fetched.stableOffset), tombstones };
            [rows, bytes, tombstones] = [[], 0, 0];
            content = await content;
          }
          this.position = offset + 1;
          if (content === null) {
            tombstones++;
            continue;
          }
          const { text, damage, typed } = withinLimit(content);
          rows.push({ offset, stamp: stampOf(timestamp), key, trace, text, damage, typed });
          bytes += content.text.length;
        }
        this.position = Math.max(this.position, Math.min(nextOffset, end));
        if (this.position >= end) break;
      }
    } catch (error) {
      if (error instanceof FatalError) throw error;
      const message = `cannot read ${topicName} partition ${this.partition} at offset ${this.position}: ${messageOf(error)}`;
      throw error instanceof BatchTooLarge ? new FatalError(message) : new Error(message);
    }
    yield { ...this.batch(rows, fetched.stableOffset), tombstones };
  }

  private batch(rows: Row[], logEnd: number): RowBatch {
    const end = this.end();
    const remaining = Math.max(0, Math.min(logEnd, end) - this.position);
    return { rows, nextOffset: this.position, remaining, last: this.position >= end };
  }

  /** After a failure the leader may have moved or the topic be another, so that is looked up before each retry. */
  private ask<T>(request: () => Promise<T>): Promise<T> {
    const { outages, topic } = this.context;
    let stale = false;
    return outages.outlast(this.signal, async () => {
      if (stale) await unlessAborted(topic.refresh(), this.signal);
      try {
        return await unlessAborted(request(), this.signal);
      } catch (error) {
        stale = error instanceof OutageError;
        throw error;
      }
    });
  }
}
