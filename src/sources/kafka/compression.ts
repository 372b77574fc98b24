import { gunzipSync } from "node:zlib";
import { decompress as unzstd } from "fzstd";
import lz4 from "lz4js";
import snappy from "snappyjs";

const XERIAL_MAGIC = Buffer.from("\x82SNAPPY\0", "latin1");
const XERIAL_HEADER_BYTES = 16;

/** Java producers wrap snappy blocks in a framing of their own. Others send one bare block. */
function unsnappy(packed: Buffer): Uint8Array {
  if (!packed.subarray(0, XERIAL_MAGIC.length).equals(XERIAL_MAGIC)) return snappy.uncompress(packed);
  const blocks: Uint8Array[] = [];
  for (let start = XERIAL_HEADER_BYTES; start < packed.length; ) {
    const end = start + 4 + packed.readUInt32BE(start);
    blocks.push(snappy.uncompress(packed.subarray(start + 4, end)));
    start = end;
  }
  return Buffer.concat(blocks);
}

/** By the codec's number in a record batch. */
const CODECS: ((packed: Buffer) => Uint8Array)[] = [(packed) => packed, gunzipSync, unsnappy, lz4.decompress, unzstd];

export function unpack(codec: number, packed: Buffer): Buffer {
  const bytes = CODECS[codec]?.(packed);
  if (!bytes) throw new Error(`compression codec ${codec} is unknown`);
  return Buffer.from(bytes.buffer, bytes.byteOffset, bytes.byteLength);
}
