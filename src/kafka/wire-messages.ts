import { unsignedVarint } from "../core/varint.js";
import { WireReader } from "./wire-reader.js";

interface AbortedTransaction {
  producerId: number;
  firstOffset: number;
}

export interface FetchedPartition {
  partition: number;
  errorCode: number;
  /** The offset below which every transaction has ended. */
  stableOffset: number;
  aborted: AbortedTransaction[];
  /** Record batches, still packed. */
  records: Buffer;
}

/** Fetch, version 11. Records stay packed until there is room for them, and one partition's error spares the rest. */
export function decodeFetch(payload: Buffer): { clientSideThrottleTime: number; partitions: FetchedPartition[] } {
  const reader = new WireReader(payload);
  const clientSideThrottleTime = reader.int32();
  reader.advance(2 + 4); // the error code and id of a fetch session, which is not used
  const readPartition = (): FetchedPartition => {
    const partition = reader.int32();
    const errorCode = reader.int16();
    reader.advance(8); // high watermark
    const stableOffset = reader.int64();
    reader.advance(8); // log start offset
    const aborted = reader.array(reader.int32(), () => ({ producerId: reader.int64(), firstOffset: reader.int64() }));
    reader.advance(4); // preferred read replica
    return { partition, errorCode, stableOffset, aborted, records: reader.bytes(reader.int32()) ?? Buffer.alloc(0) };
  };
  const topics = reader.array(reader.int32(), () => {
    reader.advance(reader.int16()); // name
    return reader.array(reader.int32(), readPartition);
  });
  return { clientSideThrottleTime, partitions: topics.flat() };
}

/** Tells a topic from a later one of the same name. */
export interface TopicIdentity {
  clusterId: string;
  topicId: string;
}

/** Metadata, version 10: the first to carry topic ids. */
export function encodeIdentityRequest(topic: string): Buffer {
  return Buffer.concat([
    Buffer.from([0, 2]), // no tags in the header; one topic
    Buffer.alloc(16), // asked for by name, not by id
    Buffer.from(unsignedVarint(topic.length + 1)),
    Buffer.from(topic),
    Buffer.alloc(5), // no tags; do not create it; no cluster or topic permissions; no tags
  ]);
}

export function decodeIdentity(payload: Buffer): TopicIdentity & { errorCode: number } {
  const reader = new WireReader(payload);
  reader.skipTaggedFields();
  reader.advance(4); // throttle time
  for (let brokers = reader.unsignedVarint() - 1; brokers > 0; brokers--) {
    reader.advance(4); // id
    reader.compactString(); // host
    reader.advance(4); // port
    reader.compactString(); // rack
    reader.skipTaggedFields();
  }
  const clusterId = reader.compactString();
  reader.advance(4); // controller
  reader.unsignedVarint(); // one topic
  const errorCode = reader.int16();
  reader.compactString(); // name
  return { errorCode, clusterId, topicId: reader.bytes(16)?.toString("base64url") ?? "" };
}
