import { AvroOutput } from "../../formats/avro/output.js";
import { type Compression, compress } from "./compression.js";
import { crc32c, viewOf } from "./crc32c.js";
import { WireReader } from "./wire-reader.js";
import { integers } from "./wire-writer.js";

const ALL_REPLICAS = -1;

export interface Message {
  key: Buffer | undefined;
  value: Buffer;
  /** Overrides the key's partition. Taken modulo the partition count. */
  partition?: number;
  headers?: Record<string, string>;
  /** Names the message in errors. */
  name?: string;
}

/** A record batch, version 2. Inside a record, Kafka writes numbers and lengths as Avro does. */
export async function encodeBatch(messages: Message[], compression: Compression): Promise<Buffer> {
  const [records, record] = [new AvroOutput(), new AvroOutput()];
  for (const [index, { key, value, headers = {} }] of messages.entries()) {
    record.byte(0); // attributes
    record.long(0); // time since the batch's
    record.long(index);
    if (key) record.bytes(key);
    else record.long(-1);
    record.bytes(value);
    record.long(Object.keys(headers).length);
    for (const text of Object.entries(headers).flat()) record.string(text);
    records.bytes(record.take());
  }
  const { codec, compressed } = await compress(compression, records.take());
  const now = Date.now();
  const noProducer = Buffer.alloc(8 + 2 + 4, 0xff); // id, epoch and sequence
  const checked = Buffer.concat([
    integers([codec, 2], [messages.length - 1, 4], [now, 8], [now, 8]),
    noProducer,
    integers([messages.length, 4]),
    compressed,
  ]);
  // The base offset, the length of the rest, the leader's epoch, the version and the checksum.
  return Buffer.concat([
    integers([0, 8], [checked.length + 9, 4], [-1, 4], [2, 1], [crc32c(viewOf(checked)), 4]),
    checked,
  ]);
}

/** Produce, versions 3 to 7: one record batch per partition. */
export function encodeProduce(topic: string, batches: Map<number, Buffer>, timeoutMs: number): Buffer {
  return Buffer.concat([
    integers([-1, 2], [ALL_REPLICAS, 2], [timeoutMs, 4], [1, 4], [topic.length, 2]), // no transaction; one topic
    Buffer.from(topic),
    integers([batches.size, 4]),
    ...[...batches].flatMap(([partition, batch]) => [integers([partition, 4], [batch.length, 4]), batch]),
  ]);
}

export function decodeProduce(
  payload: Buffer,
  version: number,
): { clientSideThrottleTime: number; errorCodes: Map<number, number> } {
  const reader = new WireReader(payload);
  reader.advance(4); // one topic
  reader.advance(reader.int16()); // its name
  const errorCodes = reader.array(reader.int32(), (): [number, number] => {
    const outcome: [number, number] = [reader.int32(), reader.int16()];
    reader.advance(version >= 5 ? 3 * 8 : 2 * 8); // the base offset, the time of the append and the log's start
    return outcome;
  });
  return { errorCodes: new Map(errorCodes), clientSideThrottleTime: reader.int32() };
}
