import { promisify } from "node:util";
import { gzip } from "node:zlib";
import type { SchemaElement } from "hyparquet";
import { ByteWriter, ParquetWriter } from "hyparquet-writer";
import { writePageHeader } from "hyparquet-writer/src/datapage.js";
import type { RecordType } from "../../types/type.js";
import { type FlatColumn, flatColumn } from "./flat-column.js";
import { flatPage } from "./flat-page.js";
import { chunkStatistics, type PageStatistics, pageStatistics, type RowGroup } from "./flat-statistics.js";
import { parquetSchema } from "./to-parquet.js";
import { dropAmbiguousUuidBounds } from "./uuid-bounds.js";
import type { ColumnWriter } from "./write.js";

/** A row group ends at either limit. Bytes are counted uncompressed. */
const GROUP = { rows: 100_000, bytes: 32 << 20 };

interface Page {
  bytes: Uint8Array[];
  plainLength: number;
  statistics: PageStatistics | undefined;
}

export interface FlatWriter extends ColumnWriter {
  addFlat(columns: FlatColumn[]): Promise<void>;
}

/**
 * For a schema with nothing nested. Each `add` becomes a page of each column at once, and is compressed on another thread.
 * hyparquet-writer, which writes the footer here, would keep a whole row group as objects, and takes three times as long.
 */
export function flatWriter(schema: RecordType, emit: (bytes: Uint8Array) => unknown): FlatWriter {
  const [, ...elements] = parquetSchema(schema);
  const output = new ByteWriter();
  const file = new ParquetWriter({ writer: output, schema: parquetSchema(schema) });
  let group = { rows: 0, bytes: 0, pages: [] as Promise<Page[]>[] };

  const flush = async (): Promise<void> => {
    const written = output.getBytes().slice();
    output.index = 0;
    await emit(written);
  };

  async function endGroup(): Promise<void> {
    const { rows, pages } = group;
    group = { rows: 0, bytes: 0, pages: [] };
    const packed = await Promise.all(pages);
    const columns: RowGroup["columns"] = [];
    for (const [at, element] of elements.entries()) {
      const { name, type = "BYTE_ARRAY" } = element;
      const start = output.offset;
      const own = packed.map((all) => all[at] as Page);
      for (const bytes of own.flatMap((page) => page.bytes)) output.appendBytes(bytes);
      await flush();
      const statistics = own.flatMap((page) => page.statistics ?? []);
      columns.push({
        file_offset: 0n,
        meta_data: {
          type,
          encodings: ["PLAIN", "RLE"],
          path_in_schema: [name],
          codec: "GZIP",
          num_values: BigInt(rows),
          total_uncompressed_size: BigInt(own.reduce((sum, { plainLength }) => sum + plainLength, 0)),
          total_compressed_size: BigInt(output.offset - start),
          data_page_offset: BigInt(start),
          statistics: statistics.length > 0 ? chunkStatistics(element, statistics) : undefined,
        },
      });
    }
    const total_byte_size = columns.reduce(
      (sum, { meta_data }) => sum + (meta_data?.total_uncompressed_size ?? 0n),
      0n,
    );
    file.row_groups.push({ columns, total_byte_size, num_rows: BigInt(rows) });
    file.num_rows += BigInt(rows);
  }

  async function addFlat(columns: FlatColumn[]): Promise<void> {
    const rows = columns[0]?.present.length ?? 0;
    const earlier = group.pages.at(-1);
    group.pages.push(Promise.all(elements.map((element, at) => pageOf(element, columns[at] as FlatColumn))));
    group.rows += rows;
    for (const { plain } of columns) group.bytes += plain.length;
    await earlier;
    if (group.rows >= GROUP.rows || group.bytes >= GROUP.bytes) await endGroup();
  }

  return {
    groups: file.row_groups,
    addFlat,
    add: (columns) => addFlat(elements.map((element, at) => flatColumn(element, columns[at] ?? []))),
    async finish() {
      if (group.rows > 0) await endGroup();
      dropAmbiguousUuidBounds(file.row_groups);
      await file.finish();
      await flush();
    },
  };
}

async function pageOf(element: SchemaElement, column: FlatColumn): Promise<Page> {
  const content = flatPage(element, column);
  // A column with a field id is a table's, whose readers filter.
  const statistics = element.field_id === undefined ? undefined : pageStatistics(element, column);
  const num_values = column.present.length;
  // One chunk, since each chunk waits for the event loop. The copy frees the unused space.
  const packed = new Uint8Array(await promisify(gzip)(content, { level: 1, chunkSize: content.length + 1024 }));
  const header = new ByteWriter(64);
  writePageHeader(header, {
    type: "DATA_PAGE",
    uncompressed_page_size: content.length,
    compressed_page_size: packed.length,
    data_page_header: {
      num_values,
      encoding: "PLAIN",
      definition_level_encoding: "RLE",
      repetition_level_encoding: "RLE",
    },
  });
  return { bytes: [header.getBytes(), packed], plainLength: header.offset + content.length, statistics };
}
