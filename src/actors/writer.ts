import { randomUUID } from "node:crypto";
import { unlessAborted, waitFor } from "../core/abort.js";
import type { Outages } from "../core/outage.js";
import type { Runtime } from "../core/runtime.js";
import type { Batching, Destination } from "../sinks/sink.js";
import { Queue } from "../streams/queue.js";
import { BATCH_COPIED, BATCH_STORED, type ResultSample, type RunStats } from "./run-stats.js";

interface Delivery {
  pack: { bytes: number };
  rows: number;
  sample: ResultSample | undefined;
  onStored(): void;
}

interface WriterContext extends Runtime {
  outages: Outages;
  stats: RunStats;
  waitsForRights?: boolean;
  /** Called when `hasRoom` may have turned true. */
  onRoom(): void;
}

/** Gathers all partitions' items for one sink into large batches, and stores them in order. */
export class Writer<Item> {
  private readonly mailbox = new Queue<Delivery>();
  private readonly waiting = { rows: 0, bytes: 0, since: 0, flush: false };
  /** Outlives a crash, so that the restarted writer sends the same rows with the same token. */
  private batch: { deliveries: Delivery[]; rows: number; token: string } | undefined;
  private failing = false;
  private wake: (() => void) | undefined;

  constructor(
    readonly sink: Destination<Item>,
    readonly batching: Batching,
    private readonly context: WriterContext,
  ) {
    context.metrics?.watchSink(sink.description, this);
  }

  /** The present batch has met an error, or is overdue. */
  get isFailing(): boolean {
    return this.failing;
  }

  /** No call starts without room. That bounds the mailbox, and the calls that a crash during an outage repeats. */
  get hasRoom(): boolean {
    return !this.failing && !this.isFull;
  }

  get isHeavy(): boolean {
    return this.waiting.bytes >= this.batching.bytes;
  }

  get unstoredRows(): number {
    return this.waiting.rows + (this.batch?.rows ?? 0);
  }

  /** Items with no sample are copies, and are not counted in the summary. */
  post(partition: number, items: Item[], sample: ResultSample | undefined, onStored: () => void): void {
    const { waiting } = this;
    const pack = this.sink.pack(partition, items);
    const first = this.mailbox.size === 0;
    if (first) waiting.since = this.context.clock.now();
    this.mailbox.push({ pack, rows: items.length, sample, onStored });
    waiting.rows += items.length;
    waiting.bytes += pack.bytes;
    if (first || this.isFull) this.wake?.();
  }

  /** Stores what is waiting without waiting for the batch to fill. */
  flush(): void {
    this.waiting.flush = this.mailbox.size > 0;
    this.wake?.();
  }

  async run(signal: AbortSignal, onProgress: () => void): Promise<never> {
    const { outages, stats, clock, log, metrics, onRoom } = this.context;
    const { sink, batching } = this;
    for (;;) {
      while (!this.batch && this.dueInMs() > 0) await this.waitUntilDue(signal);
      this.batch ??= this.takeBatch();
      onRoom();
      const { deliveries, rows, token } = this.batch;
      const packs = deliveries.map(({ pack }) => pack);
      const startedAt = clock.now();
      const cancelAlarm = clock.after(batching.stalledMs, () => {
        this.failing = true;
        outages.seen(new Error(`a batch has taken more than ${batching.stalledMs / 1000} s`));
      });
      const store = (): Promise<void> =>
        unlessAborted(sink.store(packs, token), signal).catch((error) => {
          this.failing = true;
          throw error;
        });
      await outages.waitOut(signal, store).finally(cancelAlarm);
      this.failing = false;
      this.batch = undefined;
      // A right that was never there is a mistake in the setup, and ends the run.
      outages.waitsForRights = !!this.context.waitsForRights;
      onProgress();
      const samples = deliveries.flatMap(({ sample }) => sample ?? []);
      const storeMs = Math.round(clock.now() - startedAt);
      metrics?.onBatchStored(sink.description, storeMs);
      metrics?.sinks.get(sink.description)?.succeeded(rows);
      if (samples.length > 0) log("info", BATCH_STORED, stats.stored(samples, storeMs));
      else log("info", BATCH_COPIED, { rows, sink: sink.description, store_ms: storeMs });
      for (const delivery of deliveries) delivery.onStored();
      onRoom();
    }
  }

  private get isFull(): boolean {
    return this.waiting.rows >= this.batching.rows || this.isHeavy;
  }

  private dueInMs(): number {
    if (this.mailbox.size === 0) return Number.POSITIVE_INFINITY;
    if (this.isFull || this.waiting.flush) return 0;
    return this.waiting.since + this.batching.interval - this.context.clock.now();
  }

  private waitUntilDue(signal: AbortSignal): Promise<void> {
    return waitFor(signal, (resolve) => {
      const dueInMs = this.dueInMs();
      const cancel = Number.isFinite(dueInMs) ? this.context.clock.after(dueInMs, resolve) : undefined;
      this.wake = () => {
        cancel?.();
        resolve();
      };
      return cancel;
    });
  }

  private takeBatch(): NonNullable<Writer<Item>["batch"]> {
    const { waiting } = this;
    const deliveries: Delivery[] = [];
    let [rows, bytes] = [0, 0];
    while (bytes < this.batching.bytes && this.mailbox.size > 0) {
      const delivery = this.mailbox.shift() as Delivery;
      deliveries.push(delivery);
      rows += delivery.rows;
      bytes += delivery.pack.bytes;
    }
    waiting.rows -= rows;
    waiting.bytes -= bytes;
    waiting.flush &&= this.mailbox.size > 0;
    return { deliveries, rows, token: randomUUID() };
  }
}
