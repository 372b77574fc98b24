import { countUpTo } from "../core/sorted.js";
import { Queue } from "../streams/queue.js";

/** The offsets of one read that need a result. */
interface Span {
  /** They rise. */
  offsets: number[];
  isStored: Uint8Array;
  /** The place of the first that is not stored. */
  first: number;
}

/** The offsets of one partition from the first that is not stored to the last that was read. */
export class OffsetWindow {
  /** In rising order. One that is wholly stored is dropped. */
  private readonly spans: Span[] = [];
  /** When the rows below each offset were read, to the second. */
  private readonly times = new Queue<{ below: number; at: number }>();
  private latest: { below: number; at: number } | undefined;
  /** -1 before the first read. */
  nextOffset = -1;

  /** `offsets` rise, and need a result. Every other offset below `nextOffset` needs none. */
  read(offsets: number[], nextOffset: number, at: number): void {
    if (nextOffset < this.nextOffset) throw new Error(`offsets went back from ${this.nextOffset} to ${nextOffset}`);
    if (offsets.length > 0) this.spans.push({ offsets, isStored: new Uint8Array(offsets.length), first: 0 });
    this.nextOffset = nextOffset;
    this.forgetTimes();
    if (this.latest && this.times.size > 0 && at - this.latest.at < 1000) {
      this.latest.below = nextOffset;
    } else {
      this.latest = { below: nextOffset, at };
      this.times.push(this.latest);
    }
  }

  stored(offset: number): void {
    const { spans } = this;
    const number = countUpTo(offset, spans, startOf) - 1;
    const span = spans[number];
    const place = span ? placeOf(offset, span.offsets) : -1;
    if (span?.offsets[place] !== offset || span.isStored[place]) throw new Error(`offset ${offset} was stored twice`);
    span.isStored[place] = 1;
    while (span.isStored[span.first]) span.first++;
    if (span.first === span.offsets.length) spans.splice(number, 1);
  }

  /** Everything below it is stored. */
  get committable(): number {
    const span = this.spans[0];
    return span?.offsets[span.first] ?? this.nextOffset;
  }

  get width(): number {
    return this.nextOffset - this.committable;
  }

  /** When the first row that is not stored was read, if there is one. */
  get oldestReadAt(): number | undefined {
    this.forgetTimes();
    return this.times.first?.at;
  }

  private forgetTimes(): void {
    const { committable } = this;
    while (this.times.first && this.times.first.below <= committable) this.times.shift();
  }
}

function startOf({ offsets }: Span): number {
  return offsets[0] as number;
}

/** Most offsets follow each other, and need no search. */
function placeOf(offset: number, offsets: number[]): number {
  const guess = offset - (offsets[0] as number);
  return offsets[guess] === offset ? guess : countUpTo(offset, offsets, Number) - 1;
}
