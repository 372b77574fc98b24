// Parquet, through hyparquet. Reading starts here, and writing in write.ts.

import { gunzipSync } from "node:zlib";
import { type FileMetaData, parquetMetadataAsync, parquetRead, parquetSchema } from "hyparquet";
import { decompressLz4Raw, compressors as unpackers } from "hyparquet-compressors";
import { type Field, recordOf } from "../../types/type.js";
import type { RandomAccess } from "../byte-source.js";
import { ROWS_PER_GROUP, type RowFile } from "../row-file.js";
import { withPageChecks } from "./checksums.js";
import { fieldOf, parquetJson, readText, recordFromParquet, withPlainValues } from "./from-parquet.js";

const FOOTER_GUESS_BYTES = 64 << 10;
const compressors = {
  ...unpackers,
  GZIP: (packed: Uint8Array, length: number) => gunzipSync(packed, { maxOutputLength: length || 1 }),
  // The library's decoder fails on an empty page.
  LZ4_RAW: (packed: Uint8Array, length: number) => (length > 0 ? decompressLz4Raw(packed, length) : new Uint8Array()),
};
const parsers = {
  stringFromBytes: (bytes: Uint8Array): string => bytes && readText(bytes),
  timestampFromNanoseconds: (nanos: bigint): bigint => nanos,
};

export class ParquetFile implements RowFile {
  readonly metadata: Map<string, string>;
  readonly rowCount: number;

  private constructor(
    readonly file: RandomAccess,
    readonly footer: FileMetaData,
  ) {
    this.metadata = new Map(footer.key_value_metadata?.map(({ key, value = "" }) => [key, value]));
    this.rowCount = Number(footer.num_rows);
  }

  static async open(file: RandomAccess): Promise<ParquetFile> {
    if (file.byteLength < 12) throw new Error("it is too short to be a Parquet file");
    return new ParquetFile(file, await parquetMetadataAsync(file, { initialFetchSize: FOOTER_GUESS_BYTES }));
  }

  get schema(): RowFile["schema"] {
    return recordFromParquet(parquetSchema(this.footer));
  }

  get columnNames(): string[] {
    return parquetSchema(this.footer).children.map(({ element }) => element.name);
  }

  /** Of the columns that have a field id. */
  get namesById(): Map<number, string> {
    const elements = parquetSchema(this.footer).children.map(({ element }) => element);
    return new Map(elements.flatMap(({ field_id, name }) => (field_id === undefined ? [] : [[field_id, name]])));
  }

  /** The named columns that the file has. Other columns may have unsupported types. */
  fields(names: string[]): Field[] {
    return parquetSchema(this.footer)
      .children.filter(({ element }) => names.includes(element.name))
      .map(fieldOf);
  }

  /** Yields the values of each column, one row group at a time. A row group must fit in memory. */
  async *columns(names: string[]): AsyncGenerator<unknown[][]> {
    const metadata = { ...this.footer, schema: this.footer.schema.map(withPlainValues) };
    let rowStart = 0;
    for (const group of metadata.row_groups) {
      const count = Number(group.num_rows);
      if (count === 0) continue;
      const values = new Map(names.map((name) => [name, [] as unknown[]]));
      const chunks = group.columns.flatMap(({ meta_data: chunk }) =>
        chunk && values.has(chunk.path_in_schema[0] ?? "") ? chunk : [],
      );
      await parquetRead({
        file: withPageChecks(this.file, chunks),
        metadata,
        compressors,
        parsers,
        utf8: false,
        columns: [...values.keys()],
        rowStart,
        rowEnd: rowStart + count,
        onChunk({ columnName, columnData }) {
          const column = values.get(columnName) as unknown[];
          for (const value of columnData) column.push(value);
        },
      });
      // The chunks are handed over by promises of their own.
      await new Promise(setImmediate);
      for (const [name, column] of values)
        if (column.length !== count) throw new Error(`the column "${name}" has ${column.length} of ${count} values`);
      rowStart += count;
      yield names.map((name) => values.get(name) as unknown[]);
    }
  }

  async *rows(only?: string[]): ReturnType<RowFile["rows"]> {
    const { fields } = only ? recordOf(this.fields(only)) : this.schema;
    const keys = fields.map(({ name }) => `${JSON.stringify(name)}:`);
    let done = 0;
    for await (const columns of this.columns(fields.map(({ name }) => name))) {
      const textAt = (row: number): string =>
        `{${fields.map(({ type }, index) => keys[index] + parquetJson(type, columns[index]?.[row])).join(",")}}`;
      const count = columns[0]?.length ?? 0;
      for (let start = 0; start < count; start += ROWS_PER_GROUP) {
        const texts = Array.from({ length: Math.min(ROWS_PER_GROUP, count - start) }, (_, row) => textAt(start + row));
        done += texts.length;
        yield { texts, progress: done / this.rowCount };
      }
    }
  }
}
