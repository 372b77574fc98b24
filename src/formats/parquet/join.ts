// Joins Parquet files without decoding them. Pages do not hold their own positions, so only the footer changes.

import type { SchemaElement } from "hyparquet";
import { deserializeTCompactProtocol } from "hyparquet/src/thrift.js";
import { ByteWriter, ParquetWriter } from "hyparquet-writer";
import { serializeTCompactProtocol } from "hyparquet-writer/src/thrift.js";
import type { RecordType } from "../../types/type.js";
import type { ParquetFile } from "./read.js";
import { parquetSchema } from "./to-parquet.js";

const MAGIC = Buffer.from("PAR1");
const BYTE_ARRAY = 6;

// The footer is edited as Thrift, because hyparquet rounds some statistics when it parses them. parquet.thrift gives the numbers.

type FileMetaData = { field_3: bigint; field_4: RowGroup[] };
type RowGroup = { field_1: { field_2: bigint; field_3: ColumnMetaData }[]; field_2: bigint; field_3: bigint };
type ColumnMetaData = Record<`field_${2 | 3 | 4 | 5 | 6 | 12}`, unknown> & {
  field_1: number;
  field_7: bigint;
  field_9: bigint;
  field_11?: bigint;
};

/** Whether the file's pages can be read under `schema`. Its columns may have other annotations, but no other unit of time. */
export function hasLayoutOf(schema: RecordType, { footer }: ParquetFile): boolean {
  const layout = (elements: SchemaElement[]): string => JSON.stringify(elements.slice(1).map(layoutOf));
  return layout(footer.schema) === layout(parquetSchema(schema));
}

function layoutOf({ name, type, type_length, repetition_type, num_children, logical_type }: SchemaElement): unknown[] {
  const unit = logical_type?.type === "TIMESTAMP" ? logical_type.unit : undefined;
  return [name, type, type_length || 0, repetition_type, num_children || 0, unit];
}

/** The parts of one file with the row groups of all, and the footer that rowcall writes for `schema`. Each must pass `hasLayoutOf`. */
export async function joinParquet(
  schema: RecordType,
  metadata: Record<string, string>,
  files: Buffer[],
): Promise<Uint8Array[]> {
  const footer = await emptyFooter(schema, metadata);
  const parts: Uint8Array[] = [MAGIC];
  let position = BigInt(MAGIC.length);
  for (const file of files) {
    for (const { field_1: chunks, field_2: plainSize, field_3: rows } of footerOf(file).field_4) {
      const columns = chunks.map(({ field_3: chunk }) => {
        const { field_7: length, field_9: dataStart, field_11: dictionaryStart } = chunk;
        const start = dictionaryStart || dataStart;
        parts.push(file.subarray(Number(start), Number(start + length)));
        const column = { field_2: position, field_3: moved(chunk, position - start) };
        position += length;
        return column;
      });
      footer.field_4.push({ field_1: columns, field_2: plainSize, field_3: rows });
      footer.field_3 += rows;
    }
  }
  const tail = new ByteWriter();
  serializeTCompactProtocol(tail, footer);
  tail.appendUint32(tail.offset);
  return [...parts, tail.getBytes(), MAGIC];
}

/** Leaves out the page indexes and Bloom filters, which lie outside the chunk, and the bounds of text, which may be long. */
function moved(chunk: ColumnMetaData, by: bigint): ColumnMetaData {
  const { field_1, field_2, field_3, field_4, field_5, field_6, field_7, field_9, field_11, field_12 } = chunk;
  return {
    ...{ field_1, field_2, field_3, field_4, field_5, field_6, field_7 },
    field_9: field_9 + by,
    ...(field_11 ? { field_11: field_11 + by } : {}),
    field_12: field_1 === BYTE_ARRAY ? undefined : field_12,
  };
}

async function emptyFooter(schema: RecordType, metadata: Record<string, string>): Promise<FileMetaData> {
  const bytes = new ByteWriter();
  const kvMetadata = Object.entries(metadata).map(([key, value]) => ({ key, value }));
  await new ParquetWriter({ writer: bytes, schema: parquetSchema(schema), kvMetadata }).finish();
  return footerOf(Buffer.from(bytes.getBytes()));
}

function footerOf(file: Buffer): FileMetaData {
  const end = file.length - MAGIC.length - 4;
  const length = file.readUInt32LE(end);
  const view = new DataView(file.buffer, file.byteOffset + end - length, length);
  return deserializeTCompactProtocol({ view, offset: 0 }) as FileMetaData;
}
