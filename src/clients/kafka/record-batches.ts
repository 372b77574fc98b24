import { isUtf8 } from "node:buffer";
import { decompress } from "./compression.js";
import { crc32c, viewOf } from "./crc32c.js";
import { UnreadableBatch } from "./errors.js";
import type { FetchedPartition } from "./wire-messages.js";
import { WireReader } from "./wire-reader.js";

const LENGTH_END = 12;
const LEADER_EPOCH_AT = 12;
const MAGIC_AT = 16;
const CRC_AT = 17;
/** The checksum covers everything from this byte on. */
const ATTRIBUTES_AT = 21;
const LAST_DELTA_AT = 23;
const HEADER_BYTES = 61;
const CODEC_BITS = 0x07;
const LOG_APPEND_TIME = 0x08;
const TRANSACTIONAL = 0x10;
const CONTROL = 0x20;
const TRACEPARENT = /^(?!ff)[\da-f]{2}-(?!0{32})[\da-f]{32}-(?!0{16})[\da-f]{16}-[\da-f]{2}$/;
const TRACESTATE = /^[ -~]{1,512}$/;

export interface KafkaRecord {
  offset: number;
  timestamp: number;
  /** Latin-1, so that any bytes fit. */
  key: string | undefined;
  value: Buffer | null;
  trace?: Record<string, string>;
  /** As they are in the batch, if there are any. `recordHeaders` reads them. */
  headers?: Buffer;
}

interface RecordBatch {
  /** Decoded lazily. Empty for a transaction marker, an aborted batch or a fully compacted batch. */
  records: Iterable<KafkaRecord>;
  baseOffset: number;
  /** -1 if unknown. */
  leaderEpoch: number;
  /** Comes from the batch header, so it skips records that compaction removed. */
  nextOffset: number;
}

interface Header {
  leaderEpoch: number;
  baseOffset: number;
  nextOffset: number;
  attributes: number;
  baseTimestamp: number;
  maxTimestamp: number;
  producerId: number;
  count: number;
  compressed: Buffer;
}

/** The offset after a fetch's last complete batch, and that batch's epoch. Does not validate. */
export function endOf(records: Buffer): { offset: number; leaderEpoch: number } | undefined {
  let last: number | undefined;
  for (let start = 0; start + HEADER_BYTES <= records.length; ) {
    const end = start + LENGTH_END + records.readInt32BE(start + 8);
    if (end > records.length || end < start + HEADER_BYTES) break;
    [last, start] = [start, end];
  }
  if (last === undefined) return undefined;
  const offset = new WireReader(records, last).int64() + records.readInt32BE(last + LAST_DELTA_AT) + 1;
  return { offset, leaderEpoch: records.readInt32BE(last + LEADER_EPOCH_AT) };
}

/** Decodes a fetch batch by batch, skipping aborted transactions. Throws an UnreadableBatch on corruption. */
export function* recordBatches({
  records,
  aborted,
  highWatermark,
}: Pick<FetchedPartition, "records" | "aborted" | "highWatermark">): Generator<RecordBatch> {
  const upcoming = aborted.toSorted((a, b) => b.firstOffset - a.firstOffset);
  const aborting = new Set<number>();

  for (const header of headersOf(records, highWatermark)) {
    const { attributes, count, producerId, baseOffset, nextOffset, leaderEpoch } = header;
    for (let next = upcoming.at(-1); next && next.firstOffset < nextOffset; next = upcoming.at(-1)) {
      aborting.add(next.producerId);
      upcoming.pop();
    }
    if (attributes & CONTROL) aborting.delete(producerId);
    const isEmpty = count === 0 || attributes & CONTROL || (attributes & TRANSACTIONAL && aborting.has(producerId));
    yield { records: isEmpty ? [] : recordsOf(header), baseOffset, nextOffset, leaderEpoch };
  }
}

function damaged(problem: string): UnreadableBatch {
  return new UnreadableBatch(`its record batch is damaged: ${problem}`);
}

/** The checksum does not cover a batch's length, version and base offset, so they get sanity checks. */
function* headersOf(records: Buffer, highWatermark: number): Generator<Header> {
  const view = viewOf(records);
  for (let start = 0, end = 0; start + MAGIC_AT < records.length; start = end) {
    end = start + LENGTH_END + records.readInt32BE(start + 8);
    // The fetch size limit may cut off the last batch, but never the first.
    if (end > records.length && start > 0) return;
    const magic = records[start + MAGIC_AT] as number;
    if (magic < 2) throw new UnreadableBatch("its records are in a format from before Kafka 0.11");
    if (magic > 2) throw damaged(`its version is ${magic}`);
    if (end > records.length || end < start + HEADER_BYTES) throw damaged("its length is wrong");
    if (crc32c(view, start + ATTRIBUTES_AT, end) !== records.readInt32BE(start + CRC_AT))
      throw damaged("its checksum is wrong");

    const baseOffset = new WireReader(records, start).int64();
    const leaderEpoch = records.readInt32BE(start + LEADER_EPOCH_AT);
    const header = new WireReader(records, start + ATTRIBUTES_AT);
    const attributes = header.int16();
    const nextOffset = baseOffset + header.int32() + 1;
    const following = end + 8 <= records.length ? new WireReader(records, end).int64() : highWatermark;
    if (baseOffset < 0 || nextOffset > following) throw damaged("its offsets do not fit the log");
    const baseTimestamp = header.int64();
    const maxTimestamp = header.int64();
    const producerId = header.int64();
    header.advance(2 + 4); // producer epoch and sequence
    const count = header.int32();
    const compressed = records.subarray(header.position, end);
    yield {
      baseOffset,
      nextOffset,
      leaderEpoch,
      attributes,
      baseTimestamp,
      maxTimestamp,
      producerId,
      count,
      compressed,
    };
  }
}

function* recordsOf(header: Header): Generator<KafkaRecord> {
  const { baseOffset, attributes, baseTimestamp, maxTimestamp, count, compressed } = header;
  const body = new WireReader(decompress(attributes & CODEC_BITS, compressed));
  for (let left = count; left > 0; left--) {
    const length = body.varint();
    const recordEnd = body.position + length;
    body.advance(1); // attributes
    const createdAt = baseTimestamp + body.varint();
    const offset = baseOffset + body.varint();
    const key = body.latin1(body.varint());
    const value = body.bytes(body.varint());
    // One byte is a count of no headers.
    const headers = recordEnd - body.position > 1 ? (body.bytes(recordEnd - body.position) ?? undefined) : undefined;
    const trace = headers && traceOf(new WireReader(headers));
    body.position = recordEnd;
    yield { offset, timestamp: attributes & LOG_APPEND_TIME ? maxTimestamp : createdAt, key, value, trace, headers };
  }
}

/** A record's headers as text. Of several with one name, the last counts. */
export function recordHeaders(bytes: Buffer | undefined): Record<string, string | null> {
  const headers: [string, string | null][] = [];
  const reader = bytes && new WireReader(bytes);
  for (let count = reader?.varint() ?? 0; reader && count > 0; count--) {
    const [name, value] = [String(reader.bytes(reader.varint())), reader.bytes(reader.varint())];
    headers.push([name, value ? textOrBase64(value) : null]);
  }
  return Object.fromEntries(headers);
}

/** Decoding bytes that are not UTF-8 would make different keys equal. */
export function textOrBase64(bytes: Buffer): string {
  return bytes.toString(isUtf8(bytes) ? "utf8" : "base64");
}

/** A record's W3C trace headers, if they are well formed. */
function traceOf(headers: WireReader): KafkaRecord["trace"] {
  let traceparent = "";
  let tracestate = "";
  for (let count = headers.varint(); count > 0; count--) {
    const name = headers.latin1(headers.varint())?.toLowerCase();
    const value = headers.bytes(headers.varint());
    if (name === "traceparent") traceparent = value?.toString("latin1") ?? "";
    if (name === "tracestate") tracestate = value?.toString("latin1") ?? "";
  }
  if (!traceparent || !TRACEPARENT.test(traceparent)) return undefined;
  return TRACESTATE.test(tracestate) ? { traceparent, tracestate } : { traceparent };
}
