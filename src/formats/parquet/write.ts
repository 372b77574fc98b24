import { setImmediate as nextTurn } from "node:timers/promises";
import { gzipSync } from "node:zlib";
import { ByteWriter, ParquetWriter } from "hyparquet-writer";
import { type RecordType, withoutNull } from "../../types/type.js";
import type { RowFileWriter } from "../row-file.js";
import type { RowGroup } from "./flat-statistics.js";
import { parquetSchema, parquetValue } from "./to-parquet.js";
import { dropAmbiguousUuidBounds } from "./uuid-bounds.js";

/** Every reader has gzip, and Node's is faster than any snappy in JavaScript. */
const PACKING = { codec: "GZIP", compressors: { GZIP: (bytes: Uint8Array) => gzipSync(bytes, { level: 1 }) } } as const;

export interface ColumnWriter {
  /** The row groups that are written, as the footer describes them. */
  readonly groups: RowGroup[];
  /** For each column, its values as `parquetValue` gives them. */
  add(columns: unknown[][]): Promise<void>;
  finish(): Promise<void>;
}

export function columnWriter(
  schema: RecordType,
  metadata: Record<string, string>,
  emit: (bytes: Uint8Array) => unknown,
): ColumnWriter {
  const bytes = new ByteWriter();
  const kvMetadata = Object.entries(metadata).map(([key, value]) => ({ key, value }));
  const writer = new ParquetWriter({ writer: bytes, schema: parquetSchema(schema), kvMetadata, ...PACKING });
  const flush = async (): Promise<void> => {
    const written = bytes.getBytes().slice();
    bytes.index = 0;
    await emit(written);
    await nextTurn();
  };
  return {
    groups: writer.row_groups,
    async add(columns) {
      const columnData = schema.fields.map(({ name, type }, at) => ({
        name,
        data: columns[at] ?? [],
        // Text is slow to compare, so only a table's columns, which have field ids, get its least and greatest values.
        statistics: withoutNull(type).kind !== "string" || withoutNull(type).fieldId !== undefined,
        // Iceberg's reader in Spark lacks the other encoding of booleans.
        encoding: withoutNull(type).kind === "boolean" ? ("PLAIN" as const) : undefined,
      }));
      await writer.write({ columnData, rowGroupSize: columns[0]?.length });
      await flush();
    },
    async finish() {
      dropAmbiguousUuidBounds(writer.row_groups);
      await writer.finish();
      await flush();
    },
  };
}

export function parquetWriter(
  schema: RecordType,
  metadata: Record<string, string>,
  emit: (bytes: Uint8Array) => unknown,
): RowFileWriter {
  const { add, finish } = columnWriter(schema, metadata, emit);
  return {
    add: (rows) => add(schema.fields.map(({ type }, at) => rows.map((row) => parquetValue(type, row[at])))),
    finish,
  };
}
