// The answer log keeps each paid answer in the data folder until its row is stored, so that a kill repeats no call that
// was answered. The sink stays the ledger: losing the log costs repeated calls, and nothing else.
//
//   logged-results.ts  logs the result of a finished row, and gives it back with no call
//   logged-answers.ts  does the same for each page and each earlier request of a row that is not finished
//   appender.ts        writes records (records.ts) to segments (segment.ts)
//   held-parts.ts      knows which segments a partition still needs
//   segments.ts        reads what earlier runs and other workers have left, deletes, and keeps the bound

import { codeOf } from "../core/errors.js";
import type { Runtime } from "../core/runtime.js";
import { Appender } from "./appender.js";
import type { LogFolder } from "./folder.js";
import { HeldParts } from "./held-parts.js";
import type { Entry } from "./records.js";
import { Segments } from "./segments.js";

const MAX_SEGMENT_BYTES = 4 << 20;
const SWEEP_MS = 250;
/** A worker that keeps its partitions for months must still find the files that have grown too old. */
const RESCAN_MS = 3600_000;

/** What the log must know of a run, once its sinks are open. */
export interface LoggedRun {
  /** Only runs of one series share answers. A replay or a reset begins another series. */
  series: string;
  /** The leading sink holds a result for good once it has stored it. Otherwise only a commit shows that. */
  storesForGood: boolean;
  stableOffsets: boolean;
  retentionMs?: number | undefined;
}

/** What a partition's actor tells the log. */
export interface PartitionLog {
  /** Resolves once the answers that earlier owners left can be found. */
  ready: Promise<void>;
  /** The leading sink has stored these rows. */
  stored(offsets: number[]): void;
  committed(offset: number, isEnd: boolean): void;
  close(): void;
}

export class AnswerLog {
  private readonly segments: Segments;
  /** A slow row keeps its earlier answers for long. They have segments of their own, so that they keep no results. */
  private readonly appenders: Record<"result" | "answer", Appender>;
  private readonly partitions = new Map<number, HeldParts>();
  private readonly reused = { results: 0, earlier_answers: 0 };
  private run: LoggedRun = { series: "", storesForGood: false, stableOffsets: false };
  private scanning: Promise<void> = Promise.resolve();
  private isScanQueued = false;
  private scannedAt = 0;
  private cancelSweep: (() => void) | undefined;
  private isClosed = false;

  constructor(
    folder: LogFolder,
    maxBytes: number,
    private readonly runtime: Runtime,
  ) {
    this.segments = new Segments(folder, maxBytes, runtime);
    const parts = {
      segments: this.segments,
      segmentBytes: Math.min(MAX_SEGMENT_BYTES, maxBytes / 8),
      clock: runtime.clock,
      onWritten: () => this.sweepSoon(),
      onFailed: (error: unknown) => this.failedToWrite(error),
    };
    this.appenders = { result: new Appender(parts), answer: new Appender(parts) };
  }

  /** Must come before `follow`. */
  begin(run: LoggedRun): void {
    this.run = run;
    this.segments.retentionMs = run.retentionMs;
  }

  /** Whether `find` can find anything. */
  get hasInherited(): boolean {
    return this.segments.hasInherited;
  }

  /** The value that an earlier run or another worker has logged under this key. */
  find(key: string): Buffer | undefined {
    return this.segments.find(key);
  }

  countReused(kind: keyof AnswerLog["reused"]): void {
    this.reused[kind]++;
    if (this.runtime.metrics) this.runtime.metrics.answersReused++;
  }

  add(kind: "result" | "answer", entry: Entry): void {
    const { partition, offset } = entry;
    const held = this.partitions.get(partition);
    const part = held && this.appenders[kind].add(this.run.series, entry);
    if (!part) return;
    if (kind === "result") held.addResult(part, offset);
    else held.addAnswer(part, offset);
  }

  /** A partition's actor has started. Only such a partition's answers are logged. */
  follow(partition: number): PartitionLog {
    const held = new HeldParts();
    const { storesForGood, stableOffsets } = this.run;
    this.partitions.set(partition, held);
    return {
      ready: this.scan(),
      stored: (offsets) => {
        if (!storesForGood) return;
        held.stored(offsets);
        this.sweepSoon();
      },
      committed: (offset, isEnd) => {
        // Offsets that change between readings say nothing of an earlier reading, and a sink takes such a range whole.
        if (!stableOffsets && !isEnd) return;
        held.committed(offset);
        for (const { parts } of this.segments.all.values()) {
          const part = parts.get(partition);
          if (part?.isInherited && (part.lastOffset < offset || !stableOffsets)) part.isInherited = false;
        }
        this.sweepSoon();
      },
      close: () => this.leave(partition, held),
    };
  }

  /** Every row of the source is stored, so no answer of this series is needed. */
  clear(): void {
    for (const appender of Object.values(this.appenders)) appender.end();
    for (const segment of this.segments.all.values())
      if (segment.series === this.run.series) this.segments.remove(segment);
  }

  /** What is not stored stays for the next run. */
  close(): void {
    for (const [partition, held] of this.partitions) this.leave(partition, held);
    this.isClosed = true;
    this.cancelSweep?.();
    this.segments.sweep();
    // Another worker may be writing to the folder again.
    try {
      this.segments.folder.removeIfEmpty();
    } catch {}
    if (this.reused.results + this.reused.earlier_answers > 0)
      this.runtime.log("info", "took answers from the answer log, with no call", this.reused);
  }

  /** The partition's next owner deletes what this one leaves, so nothing more may be appended to those segments. */
  private leave(partition: number, held: HeldParts): void {
    if (this.partitions.get(partition) === held) this.partitions.delete(partition);
    for (const appender of Object.values(this.appenders)) appender.end();
    held.handOver();
    this.sweepSoon();
  }

  /** The partitions of one assignment share one scan. */
  private scan(): Promise<void> {
    if (this.isScanQueued) return this.scanning;
    this.isScanQueued = true;
    this.scannedAt = this.runtime.clock.now();
    const pause = (): Promise<void> => new Promise((resolve) => this.runtime.clock.after(0, resolve));
    this.scanning = this.scanning.then(() => {
      this.isScanQueued = false;
      return this.segments.scan(this.run.series, pause);
    });
    return this.scanning;
  }

  private sweepSoon(): void {
    if (this.isClosed) return;
    this.cancelSweep ??= this.runtime.clock.after(SWEEP_MS, () => {
      this.cancelSweep = undefined;
      for (const appender of Object.values(this.appenders)) appender.endIfAging();
      this.segments.sweep();
      if (this.runtime.clock.now() - this.scannedAt > RESCAN_MS) void this.scan();
    });
  }

  /** On a full disk the log gives its space back, since embedded ClickHouse may need it to store these very rows. */
  private failedToWrite(error: unknown): void {
    this.segments.failed("write", error);
    if (codeOf(error) !== "ENOSPC" && codeOf(error) !== "EDQUOT") return;
    for (const segment of this.segments.all.values()) if (!segment.isShared) this.segments.remove(segment);
  }
}
