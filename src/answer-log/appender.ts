import type { Clock } from "../core/clock.js";
import type { OpenFile } from "./folder.js";
import { type Entry, PendingRecord } from "./records.js";
import { type Part, Segment } from "./segment.js";
import type { Segments } from "./segments.js";

/** After a failed write, such as on a full disk, nothing is logged for this long. */
const PAUSE_MS = 5000;
const RESOLVED = Promise.resolve();

interface AppenderParts {
  segments: Segments;
  segmentBytes: number;
  clock: Clock;
  onWritten(): void;
  onFailed(error: unknown): void;
}

/** Appends entries to one segment after another, with one record for all the entries of a turn. */
export class Appender {
  private readonly record = new PendingRecord();
  private segment: Segment | undefined;
  private file: OpenFile | undefined;
  private pausedUntil = Number.NEGATIVE_INFINITY;

  constructor(private readonly parts: AppenderParts) {}

  /**
   * The write is a microtask that is queued now. It therefore runs before the caller's promise lets the row go on, so no
   * call takes the row's slot until the answer is in the file. Under `order: key`, the key's next call can take another
   * slot and leave just before the write. Returns undefined if nothing is logged.
   */
  add(series: string, entry: Entry): Part | undefined {
    const { record } = this;
    if (record.isFull) this.write();
    const segment = this.segment ?? this.begin(series);
    if (!segment) return undefined;
    if (record.isEmpty) void RESOLVED.then(this.write);
    record.add(entry);
    return segment.note(entry.partition, entry.offset, false);
  }

  /** Ends the segment if some of its rows are stored, so that it can soon be deleted. Also ends one that was deleted. */
  endIfAging(): void {
    const { segment, file } = this;
    if (segment?.hasStored || this.parts.segments.attempt("write", () => file?.isDeleted())) this.end();
  }

  end(): void {
    this.write();
    this.close();
  }

  private begin(series: string): Segment | undefined {
    if (this.parts.clock.now() < this.pausedUntil) return undefined;
    this.segment = Segment.begin(series);
    this.parts.segments.all.set(this.segment.name, this.segment);
    return this.segment;
  }

  private readonly write = (): void => {
    const { record, segment } = this;
    const { segments, segmentBytes, clock } = this.parts;
    if (!segment || record.isEmpty) return;
    try {
      const bytes = record.take(segment.seed);
      const fits = segments.grow(segment, bytes.length);
      if (fits) {
        this.file ??= segments.folder.create(segment.name);
        this.file.append(bytes);
      }
      if (!fits || segment.bytes >= segmentBytes) this.close();
      this.parts.onWritten();
    } catch (error) {
      this.pausedUntil = clock.now() + PAUSE_MS;
      this.close();
      this.parts.onFailed(error);
    }
  };

  private close(): void {
    const { file } = this;
    this.segment = this.file = undefined;
    this.parts.segments.attempt("write", () => file?.close());
  }
}
