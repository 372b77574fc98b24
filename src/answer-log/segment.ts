// A segment is one file of the log. Its name is TIME-RANDOM-SERIES.vFORMAT. Only the worker that made it appends to it.
// It may hold rows of partitions that now have several owners. Each owner leaves an empty file NAME.PARTITION.done
// once its rows are stored, and the last one deletes the segment.

import { randomBytes } from "node:crypto";
import { seedOf } from "./records.js";

const FORMAT = 1;
const NAME = /^\d+-\w+-(\w+)\.v(\d+)$/;
const DONE_MARK = /^(.+)\.(-?\d+)\.done$/;

/** The records of one partition in one segment. */
export interface Part {
  readonly segment: Segment;
  readonly partition: number;
  /** Above 0 while this worker has written records here whose rows are not stored. */
  holds: number;
  lastOffset: number;
  /** The records are from before the partition's present owner, so only a commit shows that their rows are stored. */
  isInherited: boolean;
  isMarkedDone: boolean;
}

export class Segment {
  readonly seed: number;
  readonly parts = new Map<number, Part>();
  bytes = 0;
  /** When the file was last written, as of the latest scan. */
  changedAt = 0;
  /** Some of its rows were left to another owner, or to another run. */
  isShared = false;
  /** Whether a row of it has been stored. */
  hasStored = false;
  /** Its size when it was last read, and the keys that it had. */
  indexed: { bytes: number; keys: string[] } | undefined;

  constructor(readonly name: string) {
    this.seed = seedOf(name);
  }

  static begin(series: string): Segment {
    return new Segment(`${Date.now()}-${randomBytes(6).toString("hex")}-${series}.v${FORMAT}`);
  }

  /** Undefined for a file of another format. */
  get series(): string | undefined {
    const [, series, format] = NAME.exec(this.name) ?? [];
    return Number(format) === FORMAT ? series : undefined;
  }

  /** Notes a record, and gives its part. */
  note(partition: number, offset: number, isInherited: boolean): Part {
    let part = this.parts.get(partition);
    if (!part) {
      part = { segment: this, partition, holds: 0, lastOffset: offset, isInherited, isMarkedDone: false };
      this.parts.set(partition, part);
    }
    if (offset > part.lastOffset) part.lastOffset = offset;
    return part;
  }
}

export function isDone({ holds, isInherited, isMarkedDone }: Part): boolean {
  return isMarkedDone || (holds === 0 && !isInherited);
}

export function doneMarkOf({ segment, partition }: Part): string {
  return `${segment.name}.${partition}.done`;
}

export function parseDoneMark(name: string): { segment: string; partition: number } | undefined {
  const [, segment, partition] = DONE_MARK.exec(name) ?? [];
  return segment === undefined ? undefined : { segment, partition: Number(partition) };
}
