import { unsignedVarint } from "../../core/varint.js";
import { WireReader } from "./wire-reader.js";
import { integers } from "./wire-writer.js";

interface AbortedTransaction {
  producerId: number;
  firstOffset: number;
}

export interface FetchedPartition {
  partition: number;
  errorCode: number;
  highWatermark: number;
  /** The offset below which every transaction has ended. */
  stableOffset: number;
  aborted: AbortedTransaction[];
  /** Raw record batches. */
  records: Buffer;
}

/** Fetch, versions 4 to 11. Records are decoded later, and one partition's error does not fail the others. */
export function decodeFetch(
  payload: Buffer,
  version: number,
): { clientSideThrottleTime: number; partitions: FetchedPartition[] } {
  const reader = new WireReader(payload);
  const clientSideThrottleTime = reader.int32();
  if (version >= 7) reader.advance(2 + 4); // the error code and id of a fetch session, which is not used
  const readPartition = (): FetchedPartition => {
    const partition = reader.int32();
    const errorCode = reader.int16();
    const highWatermark = reader.int64();
    const stableOffset = reader.int64();
    if (version >= 5) reader.advance(8); // log start offset
    const aborted = reader.array(reader.int32(), () => ({ producerId: reader.int64(), firstOffset: reader.int64() }));
    if (version >= 11) reader.advance(4); // preferred read replica
    return {
      partition,
      errorCode,
      highWatermark,
      // A broker with no transactions may not know a stable offset.
      stableOffset: stableOffset < 0 ? highWatermark : stableOffset,
      aborted,
      records: reader.bytes(reader.int32()) ?? Buffer.alloc(0),
    };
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

/** Metadata, version 10: the first to carry topic ids. Its leader epochs can be trusted, unlike those before version 9. */
export function encodeIdentityRequest(topic: string): Buffer {
  return Buffer.concat([
    Buffer.from([0, 2]), // no tags in the header; one topic
    Buffer.alloc(16), // asked for by name, not by id
    Buffer.from(unsignedVarint(topic.length + 1)),
    Buffer.from(topic),
    Buffer.alloc(5), // no tags; do not create it; no cluster or topic permissions; no tags
  ]);
}

export function decodeIdentity(
  payload: Buffer,
): TopicIdentity & { errorCode: number; leaderEpochs: Map<number, number> } {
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
  const topicId = reader.bytes(16)?.toString("base64url") ?? "";
  reader.advance(1); // whether it is internal
  const epochs = reader.array(reader.unsignedVarint() - 1, (): [number, number] => {
    reader.advance(2); // error code
    const partition = reader.int32();
    reader.advance(4); // leader
    const leaderEpoch = reader.int32();
    // All replicas, those in sync, and those offline.
    for (let list = 0; list < 3; list++) reader.advance(4 * Math.max(0, reader.unsignedVarint() - 1));
    reader.skipTaggedFields();
    return [partition, leaderEpoch];
  });
  return { errorCode, clusterId, topicId, leaderEpochs: new Map(epochs) };
}

/** The leader's latest epoch up to the requested one, and its end offset. Both are -1 if unknown. */
export interface EpochEnd {
  epoch: number;
  endOffset: number;
}

/** OffsetForLeaderEpoch, version 3, for one partition. */
export function encodeEpochEndRequest(topic: string, partition: number, epoch: number, leaderEpoch: number): Buffer {
  return Buffer.concat([
    integers([-1, 4], [1, 4], [topic.length, 2]), // from a consumer; one topic
    Buffer.from(topic),
    integers([1, 4], [partition, 4], [leaderEpoch, 4], [epoch, 4]),
  ]);
}

export function decodeEpochEnd(payload: Buffer): EpochEnd & { errorCode: number } {
  const reader = new WireReader(payload);
  reader.advance(4 + 4); // throttle time; one topic
  reader.advance(reader.int16()); // its name
  reader.advance(4); // one partition
  const errorCode = reader.int16();
  reader.advance(4); // its number
  return { errorCode, epoch: reader.int32(), endOffset: reader.int64() };
}

/** OffsetDelete, version 0. */
export function encodeOffsetDelete(group: string, topic: string, partitions: number[]): Buffer {
  const text = (value: string): Buffer[] => [integers([Buffer.byteLength(value), 2]), Buffer.from(value)];
  const list = [partitions.length, ...partitions].map((value) => integers([value, 4]));
  return Buffer.concat([...text(group), integers([1, 4]), ...text(topic), ...list]);
}

/** The first error of the group or of a partition, or 0. */
export function decodeOffsetDelete(payload: Buffer): { errorCode: number } {
  const reader = new WireReader(payload);
  const ofGroup = reader.int16();
  reader.advance(4); // throttle time
  const ofPartitions = reader.array(reader.int32(), () => {
    reader.advance(reader.int16()); // name
    return reader.array(reader.int32(), () => {
      reader.advance(4); // partition
      return reader.int16();
    });
  });
  return { errorCode: [ofGroup, ...ofPartitions.flat()].find((code) => code !== 0) ?? 0 };
}
