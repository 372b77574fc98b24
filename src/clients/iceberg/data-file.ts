import { randomUUID } from "node:crypto";
import type { FlatColumn } from "../../formats/parquet/flat-column.js";
import { type FlatWriter, flatWriter } from "../../formats/parquet/flat-write.js";
import { type ColumnWriter, columnWriter } from "../../formats/parquet/write.js";
import { isFlat, type RecordType } from "../../types/type.js";
import { dataFolder, type TablePlace } from "./files/folders.js";
import { statisticsOf } from "./files/statistics.js";
import { type ContentFile, DATA } from "./manifests.js";
import type { Partition } from "./partitions/spec.js";

/** A file is buffered in memory until it reaches either limit. */
export const FILE_LIMITS = { bytes: 32 << 20, rows: 500_000 };

export interface WrittenFile {
  file: ContentFile;
  content: Buffer;
}

/** Builds one Parquet file in memory, with the column statistics that let readers skip it. */
export class DataFile {
  rows = 0;
  bytes = 0;
  private readonly chunks: Uint8Array[] = [];
  private readonly writer: ColumnWriter;

  /** With no `partition`, the file may hold rows of any partitions. */
  constructor(
    private readonly schema: RecordType,
    private readonly table: TablePlace,
    private readonly partition?: Partition,
  ) {
    const emit = (bytes: Uint8Array): void => {
      this.chunks.push(bytes);
      this.bytes += bytes.length;
    };
    this.writer = isFlat(schema) ? flatWriter(schema, emit) : columnWriter(schema, {}, emit);
  }

  get isFull(): boolean {
    return this.bytes >= FILE_LIMITS.bytes || this.rows >= FILE_LIMITS.rows;
  }

  add(columns: unknown[][]): Promise<void> {
    this.rows += columns[0]?.length ?? 0;
    return this.writer.add(columns);
  }

  /** Only for a schema with nothing nested. */
  addFlat(columns: FlatColumn[]): Promise<void> {
    this.rows += columns[0]?.present.length ?? 0;
    return (this.writer as FlatWriter).addFlat(columns);
  }

  async finish(): Promise<WrittenFile> {
    const { schema, table, partition, writer } = this;
    await writer.finish();
    const file: ContentFile = {
      content: DATA,
      file_path: `${dataFolder(table)}/${partition?.path ?? ""}${randomUUID()}.parquet`,
      file_format: "PARQUET",
      spec_id: partition?.specId,
      partition: partition?.values ?? [],
      record_count: this.rows,
      file_size_in_bytes: this.bytes,
      ...statisticsOf(schema, writer.groups, table.properties),
    };
    return { file, content: Buffer.concat(this.chunks.splice(0)) };
  }
}
