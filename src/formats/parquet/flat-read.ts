// Reads the columns of a file that flat-write.ts wrote, several times faster than hyparquet does.

import { promisify } from "node:util";
import { gunzip } from "node:zlib";
import type { SchemaElement } from "hyparquet";
import { parquetHeader } from "hyparquet/src/column.js";
import { readRange } from "../byte-source.js";
import { type FlatColumn, joinColumns } from "./flat-column.js";
import { columnOfPage } from "./flat-page.js";
import type { ParquetFile } from "./read.js";

type RowGroup = ParquetFile["footer"]["row_groups"][number];

export function hasFlatPages({ footer }: ParquetFile): boolean {
  return (
    footer.created_by === "hyparquet" &&
    footer.row_groups.every(({ columns }) =>
      columns.every(
        ({ meta_data: chunk }) =>
          chunk?.codec === "GZIP" && chunk.path_in_schema.length === 1 && `${chunk.encodings}` === "PLAIN,RLE",
      ),
    )
  );
}

/** `element` is from the file's own schema. */
export async function readFlatColumn(file: ParquetFile, group: RowGroup, element: SchemaElement): Promise<FlatColumn> {
  const chunk = group.columns.find(({ meta_data }) => meta_data?.path_in_schema[0] === element.name)?.meta_data;
  const start = Number(chunk?.data_page_offset ?? 0);
  const bytes = await readRange(file.file, start, start + Number(chunk?.total_compressed_size ?? 0));
  const reader = { view: new DataView(bytes.buffer, bytes.byteOffset, bytes.length), offset: 0 };
  const pages: { packed: Buffer; length: number; rows: number }[] = [];
  while (reader.offset < bytes.length) {
    const { compressed_page_size, uncompressed_page_size: length, data_page_header } = parquetHeader(reader);
    if (!data_page_header || !(compressed_page_size > 0)) throw new Error(`a page of "${element.name}" is damaged`);
    const packed = bytes.subarray(reader.offset, reader.offset + compressed_page_size);
    pages.push({ packed, length, rows: data_page_header.num_values });
    reader.offset += compressed_page_size;
  }
  const unpacking = pages.map(async ({ packed, length, rows }) =>
    columnOfPage(
      element,
      await promisify(gunzip)(packed, { maxOutputLength: length || 1, chunkSize: length + 64 }),
      rows,
    ),
  );
  const column = joinColumns(await Promise.all(unpacking));
  if (column.present.length !== Number(group.num_rows))
    throw new Error(`the column "${element.name}" has ${column.present.length} of ${group.num_rows} values`);
  return column;
}
