// Avro. Container files start here. decode.ts and encode.ts handle single values.

import { randomBytes } from "node:crypto";
import { promisify } from "node:util";
import { crc32, deflateRaw, inflateRawSync } from "node:zlib";
import snappy from "snappyjs";
import { mapInTurns } from "../../core/in-turns.js";
import { printJson } from "../../core/json.js";
import { parseSchema } from "../../types/schema.js";
import { toAvro } from "../../types/to-avro.js";
import type { RecordType } from "../../types/type.js";
import { type RandomAccess, readRange } from "../byte-source.js";
import { unzstd } from "../compression/unzstd.js";
import { ROWS_PER_GROUP, type RowFile, type RowFileWriter } from "../row-file.js";
import { decode } from "./decode.js";
import { encode, encodeValues } from "./encode.js";
import { AvroInput, EndOfInput } from "./input.js";
import { AvroOutput } from "./output.js";

const MAGIC = Buffer.from("Obj\x01", "latin1");
const SYNC_BYTES = 16;
const READ_BYTES = 64 << 10;
const MAX_BLOCK_BYTES = 256 << 20;

const CODECS: Record<string, ((packed: Buffer) => Uint8Array) | undefined> = {
  null: (packed) => packed,
  deflate: (packed) => inflateRawSync(packed, { maxOutputLength: MAX_BLOCK_BYTES }),
  zstandard: (packed) => unzstd(packed, MAX_BLOCK_BYTES),
  snappy(packed) {
    const bytes = snappy.uncompress(packed.subarray(0, -4), MAX_BLOCK_BYTES);
    if (crc32(bytes) !== packed.readUInt32BE(packed.length - 4)) throw new Error("a block's checksum is wrong");
    return bytes;
  },
};

/** `count` values, which lie between the bytes `start` and `end` of the file. */
export interface Block {
  count: number;
  input: AvroInput;
  start: number;
  end: number;
}

export async function openContainer(file: RandomAccess): Promise<RowFile> {
  const { metadata, blocks } = await openBlocks(file);
  const schema = parseSchema(metadata.get("avro.schema") ?? "");

  async function* rows(): ReturnType<RowFile["rows"]> {
    for await (const { count, input, start, end } of blocks()) {
      for (let done = 0; done < count; ) {
        const texts = Array.from({ length: Math.min(ROWS_PER_GROUP, count - done) }, () => decode(schema, input));
        done += texts.length;
        if (done === count && input.remaining > 0) throw new Error(`the block at byte ${start} is damaged`);
        yield { texts, progress: (start + ((end - start) * done) / count) / file.byteLength };
      }
    }
  }
  return { schema, metadata, rows };
}

export async function openBlocks(
  file: RandomAccess,
): Promise<{ metadata: Map<string, string>; blocks(): AsyncGenerator<Block> }> {
  let [start, window] = [0, Buffer.alloc(0) as Buffer];
  /** Parses what comes at `position`, reading on until it is whole. */
  async function parseAt<T>(position: number, parse: (input: AvroInput) => T): Promise<[T, number]> {
    for (let wanted = READ_BYTES; ; wanted *= 4) {
      const input = new AvroInput(window.subarray(position < start ? window.length : position - start));
      try {
        return [parse(input), position + input.position];
      } catch (error) {
        if (!(error instanceof EndOfInput)) throw error;
        if (position + input.buffer.length >= file.byteLength) throw new Error("the file is cut short");
        if (input.buffer.length >= MAX_BLOCK_BYTES) throw new Error(`a block is over ${MAX_BLOCK_BYTES >> 20} MB`);
      }
      [start, window] = [position, await readRange(file, position, position + wanted)];
    }
  }

  const metadata = new Map<string, string>();
  const [sync, firstBlock] = await parseAt(0, (input) => {
    if (!input.bytes(MAGIC.length).equals(MAGIC)) throw new Error("it is not an Avro container file");
    input.members(() => metadata.set(input.string(), input.bytes().toString()));
    return input.bytes(SYNC_BYTES);
  });
  const codec = metadata.get("avro.codec") ?? "null";
  const unpack = CODECS[codec];
  if (!unpack) throw new Error(`its codec ${codec} is not one of ${Object.keys(CODECS).join(", ")}`);

  async function* blocks(): AsyncGenerator<Block> {
    for (let position = firstBlock; position < file.byteLength; ) {
      const [{ count, packed }, end] = await parseAt(position, (input) => {
        const block = { count: input.int(), packed: input.bytes() };
        if (!input.bytes(SYNC_BYTES).equals(sync)) throw new Error(`the block at byte ${position} is damaged`);
        return block;
      });
      const bytes = unpack?.(packed) as Uint8Array;
      const input = new AvroInput(Buffer.from(bytes.buffer, bytes.byteOffset, bytes.length));
      yield { count, input, start: position, end };
      position = end;
    }
  }
  return { metadata, blocks };
}

export function containerWriter(
  schema: RecordType,
  metadata: Record<string, string>,
  emit: (bytes: Uint8Array) => unknown,
): RowFileWriter {
  const block = new AvroOutput();
  const { add, finish } = blockWriter(printJson(toAvro(schema)), metadata, emit);
  return {
    async add(rows) {
      await mapInTurns(rows, (row) => encodeValues(schema, row, block));
      await add(rows.length, block.take());
    },
    finish,
  };
}

/** Deflate, which every reader has. */
export function blockWriter(
  schema: string,
  metadata: Record<string, string>,
  emit: (bytes: Uint8Array) => unknown,
): { add(count: number, encoded: Buffer): Promise<void>; finish(): Promise<void> } {
  const sync = randomBytes(SYNC_BYTES);
  const output = new AvroOutput();
  const header = { "avro.schema": schema, "avro.codec": "deflate", ...metadata };
  output.fixed(MAGIC);
  encode({ kind: "map", of: { kind: "string" } }, header, output);
  output.fixed(sync);
  return {
    async add(count, encoded) {
      output.long(count);
      output.bytes(await promisify(deflateRaw)(encoded));
      output.fixed(sync);
      await emit(output.take());
    },
    finish: async () => void (await emit(output.take())),
  };
}
