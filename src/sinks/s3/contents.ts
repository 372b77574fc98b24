// Results on their way into an object, and on their way back.

import { type Json, type JsonObject, parseJson } from "../../core/json.js";
import { inMemory } from "../../formats/byte-source.js";
import { hasLayoutOf, joinParquet } from "../../formats/parquet/join.js";
import { ParquetFile } from "../../formats/parquet/read.js";
import { asParquetHolds } from "../../formats/parquet/to-parquet.js";
import type { RowFileFormat } from "../../formats/row-file.js";
import { ROW_FILE_WRITERS } from "../../formats/row-files.js";
import type { Result } from "../../rows/result.js";
import type { ResultSchema } from "../../rows/result-schema.js";
import { coerce, memberOf } from "../../types/coerce.js";
import { IN_64_BITS } from "../../types/out-of-range.js";
import { nullable, type Type } from "../../types/type.js";
import type { RowRef } from "../sink.js";
import type { Version } from "../stored-versions.js";
import { type Index, readIndex } from "./object-index.js";
import { originalsFromInput } from "./originals.js";

const LINE_FEED = 0x0a;
/** A row group is encoded in one go, and no answer is handled meanwhile. */
const GROUP = { rows: 10_000, bytes: 8 << 20 };

export interface Line extends RowRef, Version {
  /** The row's JSON waits in a buffer, because on the heap it would take several times its size. */
  content: Buffer;
  start: number;
  end: number;
}

export interface Lines {
  partition: number;
  rows: Line[];
  bytes: number;
}

/** Results that the leading sink has encoded as a Parquet file. */
export interface Encoded {
  partition: number;
  content: Buffer;
  index: Index;
  /** Before compression. */
  bytes: number;
}

export class Contents {
  private readonly fit: (result: Result) => Result;
  private readonly withOriginals: (result: Result) => Result;

  constructor(
    private readonly resultSchema: ResultSchema,
    description: string,
  ) {
    const target = { name: description, range: IN_64_BITS };
    this.fit = resultSchema.outOfRange.resultFit(resultSchema.typedFields.map(nullable), target);
    this.withOriginals = originalsFromInput(resultSchema);
  }

  lines(partition: number, results: Result[]): Lines {
    const content = Buffer.from(
      results.map((result) => `${JSON.stringify(this.resultSchema.valuesOf(this.fit(result)))}\n`).join(""),
    );
    let end = 0;
    const rows = results.map(({ request_id: id, source_offset: offset, ok, revision }): Line => {
      const start = end;
      end = content.indexOf(LINE_FEED, start) + 1;
      return { id, offset, ok, revision, content, start, end };
    });
    return { partition, rows, bytes: content.length };
  }

  /** Undefined for a file that is cut short, or whose row groups cannot go into an object as they are. */
  async encoded(partition: number, content: Buffer): Promise<Encoded | undefined> {
    const file = await openParquet(content).catch(() => undefined);
    if (!file || !hasLayoutOf(this.resultSchema.record, file)) return undefined;
    const chunks = file.footer.row_groups.flatMap(({ columns }) => columns.map(({ meta_data }) => meta_data));
    if (chunks.some((chunk) => chunk?.codec !== "ZSTD")) return undefined;
    const bytes = chunks.reduce((sum, chunk) => sum + Number(chunk?.total_uncompressed_size), 0);
    return { partition, content, index: await readIndex(file), bytes };
  }

  async decoded(page: Encoded): Promise<Lines[]> {
    const file = await openParquet(Buffer.concat(await this.objectOfEncoded([page], {})));
    const resultOf = this.reader("parquet");
    const packs: Lines[] = [];
    for await (const { texts } of file.rows()) packs.push(this.lines(page.partition, texts.map(resultOf)));
    return packs;
  }

  objectOfEncoded(pages: Encoded[], metadata: Record<string, string>): Promise<Uint8Array[]> {
    const files = pages.map(({ content }) => content);
    return joinParquet(this.resultSchema.record, metadata, files);
  }

  async objectOfLines(rows: Line[], format: RowFileFormat, metadata: Record<string, string>): Promise<Uint8Array[]> {
    const chunks: Uint8Array[] = [];
    const writer = ROW_FILE_WRITERS[format](this.resultSchema.record, metadata, (chunk) => chunks.push(chunk));
    let [group, bytes]: [Json[][], number] = [[], 0];
    for (const [at, { content, start, end }] of rows.entries()) {
      bytes += end - start;
      group.push(JSON.parse(content.toString("utf8", start, end)));
      if (group.length < GROUP.rows && bytes < GROUP.bytes && at < rows.length - 1) continue;
      await writer.add(group);
      [group, bytes] = [[], 0];
    }
    await writer.finish();
    return chunks;
  }

  /** Returns a function that makes a result from a row of an object, as JSON. */
  reader(format: RowFileFormat): (text: string) => Result {
    const { resultSchema } = this;
    const fields = [...resultSchema.resultFields, ...resultSchema.typedFields];
    const types = resultSchema.record.fields.map(({ type }) => (format === "avro" ? type : asParquetHolds(type)));
    return (text) => {
      const row = parseJson(text) as JsonObject;
      const values = fields.map((field, at) => coerce(types[at] as Type, memberOf(row, field)));
      return this.withOriginals(resultSchema.resultOf(values));
    };
  }
}

function openParquet({ buffer, byteOffset, length }: Buffer): Promise<ParquetFile> {
  const bytes = buffer as ArrayBuffer;
  return ParquetFile.open(inMemory(length === bytes.byteLength ? bytes : bytes.slice(byteOffset, byteOffset + length)));
}
