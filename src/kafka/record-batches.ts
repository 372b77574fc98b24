import { unpack } from "./compression.js";
import type { FetchedPartition } from "./wire-messages.js";
import { WireReader } from "./wire-reader.js";

const LENGTH_END = 12;
const MAGIC_AT = 16;
const ATTRIBUTES_AT = 21;
const CODEC_BITS = 0x07;
const LOG_APPEND_TIME = 0x08;
const TRANSACTIONAL = 0x10;
const CONTROL = 0x20;
const TRACEPARENT = /^(?!ff)[\da-f]{2}-(?!0{32})[\da-f]{32}-(?!0{16})[\da-f]{16}-[\da-f]{2}$/;
const TRACESTATE = /^[ -~]{1,512}$/;

interface KafkaRecord {
  offset: number;
  timestamp: number;
  /** One character for each byte. */
  key: string | undefined;
  value: Buffer | null;
  trace?: Record<string, string>;
}

interface RecordBatch {
  /** Read as they are asked for. There are none in a transaction marker, an aborted batch, and one that compaction has emptied. */
  records: Iterable<KafkaRecord>;
  /** From the batch's header, so it passes records that compaction has removed. */
  nextOffset: number;
}

interface Header {
  baseOffset: number;
  nextOffset: number;
  attributes: number;
  baseTimestamp: number;
  maxTimestamp: number;
  producerId: number;
  count: number;
  packed: Buffer;
}

/** The offset after a fetch's last whole batch, if it has one. */
export function endOf(records: Buffer): number | undefined {
  let end: number | undefined;
  for (const { nextOffset } of headersOf(records)) end = nextOffset;
  return end;
}

/** Unpacks a fetch one record batch at a time, leaving out what was aborted. */
export function* recordBatches({
  records,
  aborted,
}: Pick<FetchedPartition, "records" | "aborted">): Generator<RecordBatch> {
  const upcoming = aborted.toSorted((a, b) => b.firstOffset - a.firstOffset);
  const aborting = new Set<number>();

  for (const header of headersOf(records)) {
    const { attributes, count, producerId, nextOffset } = header;
    for (let next = upcoming.at(-1); next && next.firstOffset < nextOffset; next = upcoming.at(-1)) {
      aborting.add(next.producerId);
      upcoming.pop();
    }
    if (attributes & CONTROL) aborting.delete(producerId);
    const isEmpty = count === 0 || attributes & CONTROL || (attributes & TRANSACTIONAL && aborting.has(producerId));
    yield { records: isEmpty ? [] : recordsOf(header), nextOffset };
  }
}

function* headersOf(records: Buffer): Generator<Header> {
  for (let start = 0, end = 0; start + LENGTH_END <= records.length; start = end) {
    end = start + LENGTH_END + records.readInt32BE(start + 8);
    // The broker cuts the last batch off at the fetch's size limit.
    if (end > records.length) return;
    if (records[start + MAGIC_AT] !== 2) throw new Error("its records are in a format from before Kafka 0.11");

    const baseOffset = new WireReader(records, start).int64();
    const header = new WireReader(records, start + ATTRIBUTES_AT);
    const attributes = header.int16();
    const nextOffset = baseOffset + header.int32() + 1;
    const baseTimestamp = header.int64();
    const maxTimestamp = header.int64();
    const producerId = header.int64();
    header.advance(2 + 4); // producer epoch and sequence
    const count = header.int32();
    const packed = records.subarray(header.position, end);
    yield { baseOffset, nextOffset, attributes, baseTimestamp, maxTimestamp, producerId, count, packed };
  }
}

function* recordsOf(header: Header): Generator<KafkaRecord> {
  const { baseOffset, attributes, baseTimestamp, maxTimestamp, count, packed } = header;
  const body = new WireReader(unpack(attributes & CODEC_BITS, packed));
  for (let left = count; left > 0; left--) {
    const length = body.varint();
    const recordEnd = body.position + length;
    body.advance(1); // attributes
    const createdAt = baseTimestamp + body.varint();
    const offset = baseOffset + body.varint();
    const key = body.latin1(body.varint());
    const value = body.bytes(body.varint());
    const trace = traceOf(body);
    body.position = recordEnd;
    yield { offset, timestamp: attributes & LOG_APPEND_TIME ? maxTimestamp : createdAt, key, value, trace };
  }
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
