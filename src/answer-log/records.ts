// The stored format of a segment, which is a sequence of records. A record is one write. It holds an entry, which is a key
// and a value, for each answer of one turn of the event loop. Numbers are little-endian.
//
//   4 bytes   MARK, by which a reader finds the next record after damage
//   4 bytes   the CRC-32 of the segment's name, followed by the rest of the record
//   4 bytes   the length of the whole record
//   4 bytes   the number of entries
//   4 bytes   the length of the texts
//   a row of `ROW.size` bytes for each entry
//   the texts, in UTF-8: each entry's key, its `common` unless the entry before had the same, and its `text`
//   each entry's `rest`
//
// A row counts texts in UTF-16 code units, so that one call can encode them all.
// The name is random and in the checksum, so a response body cannot pass for a record.

import { crc32 } from "node:zlib";

const MARK = Buffer.from([0xf5, 0x72, 0x63, 0xfa]);
const MARK_WORD = MARK.readUInt32LE();
const AT = { checksum: 4, length: 8, entries: 12, texts: 16, rows: 20 };
/** The offset is a double. The others are 32-bit integers, of which the last four are lengths. */
const ROW = { offset: 0, partition: 8, key: 12, common: 16, text: 20, rest: 24, size: 28 };
/** In place of the length of `common`. */
const AS_BEFORE = -1;
/** A record takes no more entries once it has this size. */
const FULL_SIZE = 128 << 10;

/** The value is `common`, `text` and `rest`, in that order. */
export interface Entry {
  partition: number;
  offset: number;
  key: string;
  /** A start that the next entry is likely to share. */
  common: string;
  text: string;
  /** Bytes, or a text that is too long to be worth joining to the others. */
  rest?: string | Buffer | undefined;
}

/** Where an entry's record is in its segment. */
export interface Place {
  start: number;
  length: number;
}

export type EntryHead = Place & Pick<Entry, "partition" | "offset" | "key">;

export function seedOf(segmentName: string): number {
  return crc32(segmentName);
}

/** Entries that wait for their write. */
export class PendingRecord {
  private entries: Entry[] = [];
  /** In code units of text, and in bytes for the rest. */
  private size = 0;
  private readonly buffer = Buffer.allocUnsafeSlow(4 * FULL_SIZE);

  get isEmpty(): boolean {
    return this.entries.length === 0;
  }

  get isFull(): boolean {
    return this.size >= FULL_SIZE;
  }

  add(entry: Entry): void {
    this.entries.push(entry);
    this.size += ROW.size + entry.key.length + entry.common.length + entry.text.length + (entry.rest?.length ?? 0);
  }

  /** Gives the record, and begins the next. The bytes are valid until the next call. */
  take(seed: number): Buffer {
    const { entries } = this;
    const most = AT.rows + 3 * this.size;
    const bytes = most <= this.buffer.length ? this.buffer : Buffer.allocUnsafeSlow(most);
    const view = new DataView(bytes.buffer);
    this.entries = [];
    this.size = 0;

    let texts = "";
    let before: string | undefined;
    let end = AT.rows;
    for (const { partition, offset, key, common, text } of entries) {
      const isRepeat = common === before;
      view.setFloat64(end + ROW.offset, offset, true);
      view.setInt32(end + ROW.partition, partition, true);
      view.setInt32(end + ROW.key, key.length, true);
      view.setInt32(end + ROW.common, isRepeat ? AS_BEFORE : common.length, true);
      view.setInt32(end + ROW.text, text.length, true);
      texts += isRepeat ? key + text : key + common + text;
      before = common;
      end += ROW.size;
    }
    const textBytes = bytes.write(texts, end);
    end += textBytes;
    let row = AT.rows;
    for (const { rest } of entries) {
      const length = rest === undefined ? 0 : typeof rest === "string" ? bytes.write(rest, end) : rest.copy(bytes, end);
      view.setInt32(row + ROW.rest, length, true);
      end += length;
      row += ROW.size;
    }
    view.setUint32(0, MARK_WORD, true);
    view.setUint32(AT.length, end, true);
    view.setUint32(AT.entries, entries.length, true);
    view.setUint32(AT.texts, textBytes, true);
    view.setUint32(AT.checksum, crc32(bytes.subarray(AT.length, end), seed), true);
    return bytes.subarray(0, end);
  }
}

/** The entries of a segment's whole records. A torn last record does not count as damage, since a kill can leave one. */
export function readEntries(bytes: Buffer, seed: number): { entries: EntryHead[]; isDamaged: boolean } {
  const entries: EntryHead[] = [];
  let end = 0;
  let isDamaged = false;
  for (let start = bytes.indexOf(MARK); start >= 0; ) {
    const length = checkedLength(bytes, start, seed);
    if (length === undefined) {
      start = bytes.indexOf(MARK, start + 1);
      continue;
    }
    // The key is copied, since a slice would keep the record's whole text in memory.
    for (const { partition, offset, key } of entriesOf(bytes.subarray(start, start + length)))
      entries.push({ start, length, partition, offset, key: Buffer.from(key).toString() });
    isDamaged ||= start > end;
    end = start + length;
    start = bytes.length >= end + 4 && bytes.readUInt32LE(end) === MARK_WORD ? end : bytes.indexOf(MARK, end);
  }
  const left = bytes.length - end;
  const isTorn =
    left < AT.rows || (bytes.readUInt32LE(end) === MARK_WORD && bytes.readUInt32LE(end + AT.length) > left);
  return { entries, isDamaged: isDamaged || !isTorn };
}

/** The latest value of this key in one record. Undefined if the record is damaged, or lacks the key. */
export function valueIn(record: Buffer, seed: number, key: string): Buffer | undefined {
  if (checkedLength(record, 0, seed) !== record.length) return undefined;
  const entry = entriesOf(record).findLast((one) => one.key === key);
  return entry && Buffer.concat([Buffer.from(entry.common + entry.text), entry.rest]);
}

function entriesOf(record: Buffer): (Entry & { rest: Buffer })[] {
  const count = record.readUInt32LE(AT.entries);
  const textsAt = AT.rows + count * ROW.size;
  let restAt = textsAt + record.readUInt32LE(AT.texts);
  const texts = record.toString("utf8", textsAt, restAt);
  let read = 0;
  const next = (length: number): string => {
    read += length;
    return texts.slice(read - length, read);
  };
  let common = "";
  return Array.from({ length: count }, (_, at) => {
    const row = AT.rows + at * ROW.size;
    const field = (name: keyof typeof ROW): number => record.readInt32LE(row + ROW[name]);
    const key = next(field("key"));
    if (field("common") !== AS_BEFORE) common = next(field("common"));
    const [text, rest] = [next(field("text")), record.subarray(restAt, restAt + field("rest"))];
    restAt += rest.length;
    return { partition: field("partition"), offset: record.readDoubleLE(row + ROW.offset), key, common, text, rest };
  });
}

function checkedLength(bytes: Buffer, start: number, seed: number): number | undefined {
  if (start + AT.rows > bytes.length) return undefined;
  const length = bytes.readUInt32LE(start + AT.length);
  if (length <= AT.rows || start + length > bytes.length) return undefined;
  const checksum = crc32(bytes.subarray(start + AT.length, start + length), seed);
  return checksum === bytes.readUInt32LE(start + AT.checksum) ? length : undefined;
}
