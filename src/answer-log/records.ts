// The stored format of a segment, which is a sequence of records. Numbers are little-endian.
//
//   4 bytes   MARK, by which a reader finds the next record after damage
//   4 bytes   the CRC-32 of the segment's name, followed by the rest of the record
//   4 bytes   the length of the whole record
//   4 bytes   the row's partition
//   8 bytes   the row's offset, as a double
//   the key, a line feed, and the value
//
// The name is random and in the checksum, so a response body cannot pass for a record.

import { crc32 } from "node:zlib";

const MARK = Buffer.from([0xf5, 0x72, 0x63, 0xfa]);
const MARK_WORD = MARK.readUInt32LE();
const AT = { checksum: 4, length: 8, partition: 12, offset: 16, key: 24 };
const LINE_FEED = 0x0a;
const BUFFER_BYTES = 256 << 10;

export interface Place {
  start: number;
  length: number;
}

export interface RecordHead extends Place {
  partition: number;
  offset: number;
  key: string;
}

export function seedOf(segmentName: string): number {
  return crc32(segmentName);
}

/** Records that wait for their write. */
export class RecordBuffer {
  length = 0;
  bytes = Buffer.allocUnsafeSlow(BUFFER_BYTES);
  private view = new DataView(this.bytes.buffer);

  get isFull(): boolean {
    return this.length >= BUFFER_BYTES / 2;
  }

  /** `text` is the key, a line feed and the start of the value. `rest` is the rest of the value. */
  add(seed: number, partition: number, offset: number, text: string, rest?: string | Buffer): void {
    const start = this.length;
    const most = start + AT.key + 3 * (text.length + (rest?.length ?? 0));
    if (most > this.bytes.length) this.resize(start + AT.key + Buffer.byteLength(text) + Buffer.byteLength(rest ?? ""));
    const { bytes, view } = this;
    let end = start + AT.key;
    end += bytes.write(text, end);
    if (rest !== undefined) end += typeof rest === "string" ? bytes.write(rest, end) : rest.copy(bytes, end);
    view.setUint32(start, MARK_WORD, true);
    view.setUint32(start + AT.length, end - start, true);
    view.setInt32(start + AT.partition, partition, true);
    view.setFloat64(start + AT.offset, offset, true);
    const checked = new Uint8Array(view.buffer, start + AT.length, end - start - AT.length);
    view.setUint32(start + AT.checksum, crc32(checked, seed), true);
    this.length = end;
  }

  clear(): void {
    this.length = 0;
    if (this.bytes.length > BUFFER_BYTES) this.resize(BUFFER_BYTES);
  }

  private resize(least: number): void {
    const size = Math.max(least, BUFFER_BYTES);
    if (size === this.bytes.length) return;
    const bytes = Buffer.allocUnsafeSlow(size);
    this.bytes.copy(bytes, 0, 0, this.length);
    [this.bytes, this.view] = [bytes, new DataView(bytes.buffer)];
  }
}

/** The whole records of a segment. A torn last record does not count as damage, since a kill can leave one. */
export function readRecords(bytes: Buffer, seed: number): { records: RecordHead[]; isDamaged: boolean } {
  const records: RecordHead[] = [];
  let end = 0;
  let isDamaged = false;
  for (let start = bytes.indexOf(MARK); start >= 0; ) {
    const length = checkedLength(bytes, start, seed);
    if (length === undefined) {
      start = bytes.indexOf(MARK, start + 1);
      continue;
    }
    const key = bytes.toString("latin1", start + AT.key, bytes.indexOf(LINE_FEED, start + AT.key));
    const [partition, offset] = [bytes.readInt32LE(start + AT.partition), bytes.readDoubleLE(start + AT.offset)];
    records.push({ start, length, partition, offset, key });
    isDamaged ||= start > end;
    end = start + length;
    start = bytes.length >= end + 4 && bytes.readUInt32LE(end) === MARK_WORD ? end : bytes.indexOf(MARK, end);
  }
  const left = bytes.length - end;
  const isTorn = left < AT.key || (bytes.readUInt32LE(end) === MARK_WORD && bytes.readUInt32LE(end + AT.length) > left);
  return { records, isDamaged: isDamaged || !isTorn };
}

/** The value of one record, or undefined if the record is damaged or has another key. */
export function valueIn(record: Buffer, seed: number, key: string): Buffer | undefined {
  const start = AT.key + key.length + 1;
  const isWhole = checkedLength(record, 0, seed) === record.length;
  return isWhole && record.toString("latin1", AT.key, start) === `${key}\n` ? record.subarray(start) : undefined;
}

function checkedLength(bytes: Buffer, start: number, seed: number): number | undefined {
  if (start + AT.key > bytes.length) return undefined;
  const length = bytes.readUInt32LE(start + AT.length);
  if (length <= AT.key || start + length > bytes.length) return undefined;
  const checksum = crc32(bytes.subarray(start + AT.length, start + length), seed);
  return checksum === bytes.readUInt32LE(start + AT.checksum) ? length : undefined;
}
