import { closeSync, readSync, writeSync } from "node:fs";
import { openUnnamedFile } from "../core/files/unnamed-file.js";

const FIRST_SLOTS = 1 << 10;
/** 32 MB, for three million ids. */
const MOST_SLOTS = 1 << 22;
const MOST_FILLED = 0.75;
/** Slots that one read of the file brings. */
const READ_SLOTS = 64;

/**
 * A mark from 1 to 3 for each request_id, in bounded memory. It is a hash table of 62 bits of the id, with the mark in
 * the two other bits. A table that is full moves to a temporary file, and is searched there.
 */
export class IdMarks {
  private table: Uint32Array;
  /** The words of one slot. */
  private readonly width: number;
  private size = 0;
  private file: number | undefined;
  private tablesInFile = 0;

  /** Each mark can have so many `numbers` of 32 bits beside it. */
  constructor(
    private readonly mostSlots = MOST_SLOTS,
    numbers = 0,
  ) {
    this.width = 2 + numbers;
    this.table = new Uint32Array(this.width * Math.min(FIRST_SLOTS, mostSlots));
  }

  /** 0 for an id with no mark. */
  get(id: string): number {
    const [high, low] = keyOf(id);
    return ((this.table[this.slotOf(high, low) + 1] as number) || (this.inFile(high, low)?.[1] ?? 0)) & 3;
  }

  numbersOf(id: string): Uint32Array | undefined {
    const [high, low] = keyOf(id);
    const at = this.slotOf(high, low);
    return (this.table[at + 1] ? this.table.subarray(at) : this.inFile(high, low))?.subarray(2, this.width);
  }

  set(id: string, mark: 1 | 2 | 3, numbers?: number[]): void {
    const [high, low] = keyOf(id);
    const at = this.slotOf(high, low);
    if (this.table[at + 1] === 0) this.size++;
    this.table[at] = high;
    this.table[at + 1] = low + mark;
    if (numbers) this.table.set(numbers, at + 2);
    if (this.size >= (MOST_FILLED * this.table.length) / this.width) this.makeRoom();
  }

  close(): void {
    if (this.file !== undefined) closeSync(this.file);
    [this.file, this.tablesInFile] = [undefined, 0];
  }

  private makeRoom(): void {
    const { table: full, width } = this;
    if (full.length >= width * this.mostSlots) {
      this.file ??= openUnnamedFile();
      for (let done = 0; done < full.byteLength; )
        done += writeSync(this.file, full, done, full.byteLength - done, this.tablesInFile * full.byteLength + done);
      this.tablesInFile++;
      this.size = 0;
      full.fill(0);
      return;
    }
    this.table = new Uint32Array(2 * full.length);
    for (let from = 0; from < full.length; from += width) {
      const [high, marked] = [full[from] as number, full[from + 1] as number];
      if (marked === 0) continue;
      const at = this.slotOf(high, withoutMark(marked));
      for (let word = 0; word < width; word++) this.table[at + word] = full[from + word] as number;
    }
  }

  /** The index of the key's slot, or else of the free slot where the key belongs. */
  private slotOf(high: number, low: number): number {
    const { table, width } = this;
    for (let at = (width * high) % table.length; ; at = (at + width) % table.length) {
      const marked = table[at + 1] as number;
      if (marked === 0 || (table[at] === high && withoutMark(marked) === low)) return at;
    }
  }

  /** The key's slot in the latest of the file's tables that has one. */
  private inFile(high: number, low: number): Uint32Array | undefined {
    let found: Uint32Array | undefined;
    for (let number = this.tablesInFile - 1; number >= 0 && !found; number--) found = this.inTable(number, high, low);
    return found;
  }

  private inTable(number: number, high: number, low: number): Uint32Array | undefined {
    const { width } = this;
    const [slots, slotBytes] = [this.table.length / width, 4 * width];
    const read = new Uint32Array(width * READ_SLOTS);
    for (let slot = high % slots; ; ) {
      const count = Math.min(READ_SLOTS, slots - slot);
      readSync(this.file as number, read, 0, count * slotBytes, (number * slots + slot) * slotBytes);
      for (let at = 0; at < width * count; at += width) {
        const marked = read[at + 1] as number;
        if (marked === 0) return undefined;
        if (read[at] === high && withoutMark(marked) === low) return read.subarray(at);
      }
      slot = (slot + count) % slots;
    }
  }
}

function keyOf(id: string): [high: number, low: number] {
  return [Number.parseInt(id.slice(0, 8), 16), withoutMark(Number.parseInt(id.slice(8, 16), 16))];
}

function withoutMark(marked: number): number {
  return (marked & ~3) >>> 0;
}
