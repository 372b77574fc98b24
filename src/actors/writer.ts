import { randomUUID } from "node:crypto";
import { unlessAborted, waitFor } from "../core/abort.js";
import type { Outages } from "../core/outage.js";
import type { Result } from "../core/result.js";
import type { Runtime } from "../core/runtime.js";
import type { Sink } from "../sinks/sink.js";
import { Queue } from "../streams/queue.js";
import { BATCH_STORED, type Digest, digestOf, type Figures } from "./figures.js";

const BATCH_BYTES = 16 << 20;
/** A sink that hangs is as much away as one that refuses. */
const STALLED_MS = 5000;

export interface Checkpoint {
  rows: number;
  interval: number;
}

interface Delivery {
  pack: { bytes: number };
  digest: Digest;
  onStored(): void;
}

export interface WriterContext extends Runtime {
  sink: Sink;
  outages: Outages;
  figures: Figures;
  /** Called when `hasRoom` may have turned true. */
  onRoom(): void;
}

/** Gathers the results of all partitions into few large inserts, one at a time and in the order they came. */
export class Writer {
  private readonly mailbox = new Queue<Delivery>();
  private readonly waiting = { rows: 0, bytes: 0, since: 0, hurry: false };
  /** Outlives a crash, so that the restarted writer sends the same rows with the same token. */
  private batch: { deliveries: Delivery[]; rows: number; token: string } | undefined;
  private failing = false;
  private wake: (() => void) | undefined;

  constructor(
    private readonly checkpoint: Checkpoint,
    private readonly context: WriterContext,
  ) {}

  /** No call starts without room, which bounds the mailbox, and what a crash during a sink's outage can repeat. */
  get hasRoom(): boolean {
    return !this.failing && !this.isFull;
  }

  get unstoredRows(): number {
    return this.waiting.rows + (this.batch?.rows ?? 0);
  }

  post(results: Result[], onStored: () => void): void {
    const { waiting } = this;
    const pack = this.context.sink.pack(results);
    const first = this.mailbox.size === 0;
    if (first) waiting.since = this.context.clock.now();
    this.mailbox.push({ pack, digest: digestOf(results), onStored });
    waiting.rows += results.length;
    waiting.bytes += pack.bytes;
    if (first || this.isFull) this.wake?.();
  }

  /** Stores what is waiting without waiting for the checkpoint. */
  hurry(): void {
    this.waiting.hurry = this.mailbox.size > 0;
    this.wake?.();
  }

  async run(signal: AbortSignal): Promise<never> {
    const { sink, outages, figures, clock, log, onRoom } = this.context;
    for (;;) {
      while (!this.batch && this.dueInMs() > 0) await this.nap(signal);
      this.batch ??= this.takeBatch();
      onRoom();
      const { deliveries, token } = this.batch;
      const packs = deliveries.map(({ pack }) => pack);
      const startedAt = clock.now();
      const cancelAlarm = clock.after(STALLED_MS, () => {
        this.failing = true;
        outages.seen(new Error(`an insert has taken more than ${STALLED_MS / 1000} s`));
      });
      const store = (): Promise<void> =>
        unlessAborted(sink.store(packs, token), signal).catch((error) => {
          this.failing = true;
          throw error;
        });
      await outages.outlast(signal, store).finally(cancelAlarm);
      this.failing = false;
      this.batch = undefined;
      log(
        "info",
        BATCH_STORED,
        figures.stored(
          deliveries.map(({ digest }) => digest),
          clock.now() - startedAt,
        ),
      );
      for (const delivery of deliveries) delivery.onStored();
      onRoom();
    }
  }

  private get isFull(): boolean {
    return this.waiting.rows >= this.checkpoint.rows || this.waiting.bytes >= BATCH_BYTES;
  }

  private dueInMs(): number {
    if (this.mailbox.size === 0) return Number.POSITIVE_INFINITY;
    if (this.isFull || this.waiting.hurry) return 0;
    return this.waiting.since + this.checkpoint.interval - this.context.clock.now();
  }

  private nap(signal: AbortSignal): Promise<void> {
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

  private takeBatch(): NonNullable<Writer["batch"]> {
    const { waiting } = this;
    const deliveries: Delivery[] = [];
    let [rows, bytes] = [0, 0];
    while (bytes < BATCH_BYTES && this.mailbox.size > 0) {
      const delivery = this.mailbox.shift() as Delivery;
      deliveries.push(delivery);
      rows += delivery.digest.latencies.length;
      bytes += delivery.pack.bytes;
    }
    waiting.rows -= rows;
    waiting.bytes -= bytes;
    waiting.hurry &&= this.mailbox.size > 0;
    return { deliveries, rows, token: randomUUID() };
  }
}
