import { randomUUID } from "node:crypto";
import { LRUCache } from "lru-cache";
import { checkMarker, MARKER_KEY, type Marker, markerBytes } from "../../clients/object-store/marker.js";
import { ignoresConditions, type ObjectStore } from "../../clients/object-store/store.js";
import { UsageError } from "../../core/errors.js";
import { type Json, type JsonObject, parseJson } from "../../core/json.js";
import { asParquetHolds } from "../../formats/parquet/to-parquet.js";
import { ROW_FILE_WRITERS } from "../../formats/row-files.js";
import type { Result } from "../../rows/result.js";
import type { ResultSchema } from "../../rows/result-schema.js";
import { coerce, memberOf } from "../../types/coerce.js";
import { incompatibility } from "../../types/evolution.js";
import { IN_64_BITS } from "../../types/out-of-range.js";
import { recordFrom } from "../../types/schema.js";
import { checkNames, toAvro } from "../../types/to-avro.js";
import { type Field, nullable, recordOf, type Type } from "../../types/type.js";
import {
  type Batching,
  byPartition,
  type Ledger,
  PAGE_BYTES,
  type ResultReader,
  type RowRef,
  type Sink,
} from "../sink.js";
import { needs, StoredVersions, type Version, versionOf } from "../stored-versions.js";
import { ID_LENGTH, type Index, ObjectLog } from "./object-log.js";
import type { S3Options } from "./options.js";
import { originalsFromInput } from "./originals.js";

const FORMAT = 1;
const LINE_FEED = 0x0a;
const INDEX_BYTES = 64 << 20;
/** A worker that keeps up needs only the indexes of its latest objects, and would otherwise fill the cache for hours. */
const INDEX_IDLE_MS = 180_000;
/** A row group is encoded in one go, and no answer is handled meanwhile. */
const GROUP = { rows: 10_000, bytes: 8 << 20 };

interface Line extends RowRef, Version {
  /** The row's JSON waits in a buffer, because on the heap it would take several times its size. */
  content: Buffer;
  start: number;
  end: number;
}

interface Lines {
  partition: number;
  rows: Line[];
  bytes: number;
}

/**
 * Each partition's objects are numbered in sequence, and one is put only if its name is free. So a writer has seen all
 * objects before its own, and can leave out the rows that those hold, whoever else believes to own the partition.
 */
export class S3Sink implements Sink<Lines>, Ledger, ResultReader {
  readonly description: string;
  readonly batching: Batching;
  generation: string | undefined;
  private readonly fit: (result: Result) => Result;
  private readonly withOriginals: (result: Result) => Result;
  private readonly logs = new Map<number, ObjectLog>();
  private readonly indexes = new LRUCache<string, Index>({
    maxSize: INDEX_BYTES,
    ttl: INDEX_IDLE_MS,
    updateAgeOnGet: true,
    sizeCalculation: ({ offsets, ids }) => 1 + 2 * offsets.byteLength + ids.length,
  });

  constructor(
    private readonly objects: ObjectStore,
    private readonly options: S3Options & { pipeline: string },
    private readonly resultSchema: ResultSchema,
  ) {
    const { rows, size, interval } = options.object;
    this.description = objects.description;
    this.batching = { rows, bytes: size, interval, stalledMs: 60_000 };
    const target = { name: this.description, range: IN_64_BITS };
    this.fit = resultSchema.outOfRange.resultFit(resultSchema.typedFields.map(nullable), target);
    this.withOriginals = originalsFromInput(resultSchema);
  }

  async connect(): Promise<boolean> {
    return (await this.objects.exists()) && !!(await this.checkedMarker());
  }

  async verify(): Promise<void> {
    await this.objects.verify({ existing: MARKER_KEY });
  }

  async open(): Promise<void> {
    const { objects } = this;
    await objects.make();
    let found = await this.checkedMarker();
    if (!found) {
      // Workers that start together must agree on the generation, so the first marker stays.
      const first = { ...this.marker(), generation: randomUUID() };
      found = (await objects.create(MARKER_KEY, markerBytes(first))) ? first : await this.checkedMarker();
    }
    this.generation = found?.generation?.toString();
    const bytes = markerBytes(this.marker(found));
    if (!found || !markerBytes(found).equals(bytes)) await objects.put(MARKER_KEY, bytes);
    // The marker is there, so a store that honours the condition keeps it in place of this other content.
    if (await objects.create(MARKER_KEY, markerBytes({ ...this.marker(found), probe: randomUUID() })))
      throw ignoresConditions(objects);
  }

  pack(partition: number, results: Result[]): Lines {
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

  async store(packs: Lines[]): Promise<void> {
    this.indexes.purgeStale();
    for (const [partition, rows] of byPartition(packs)) {
      const log = this.logOf(partition);
      for (let lacking = rows; lacking.length > 0; await log.refresh()) {
        const seen = log.size;
        const held = await this.storedVersions(partition, lacking);
        lacking = lacking.filter((row) => {
          const isNeeded = needs(held, row.id, row, row.revision);
          if (isNeeded) held.note(row.id, row);
          return isNeeded;
        });
        if (lacking.length === 0 || (await this.append(log, lacking, seen))) break;
      }
    }
  }

  async highestOffset(partition: number): Promise<number> {
    const log = this.logOf(partition);
    await log.refresh();
    return log.highestOffset();
  }

  async storedVersions(partition: number, rows: RowRef[]): Promise<StoredVersions> {
    const log = this.logOf(partition);
    const [first, last] = [rows[0]?.offset ?? 0, rows.at(-1)?.offset ?? 0];
    const stored = new StoredVersions();
    for await (const key of log.overlapping(first, last)) {
      const { offsets, ranks, ids } = await log.indexOf(key);
      for (let at = 0; at < offsets.length && (offsets[at] as number) <= last; at++)
        if ((offsets[at] as number) >= first)
          stored.note(ids.slice(at * ID_LENGTH, (at + 1) * ID_LENGTH), versionOf(ranks[at] as number));
    }
    return stored;
  }

  async *read(partition: number, rows: RowRef[]): AsyncGenerator<Result[]> {
    const log = this.logOf(partition);
    const wanted = new Set(rows.map(({ id }) => id));
    let [page, bytes]: [Result[], number] = [[], 0];
    for await (const key of log.overlapping(rows[0]?.offset ?? 0, rows.at(-1)?.offset ?? 0)) {
      const types = this.resultSchema.record.fields.map(({ type }) =>
        key.endsWith(".avro") ? type : asParquetHolds(type),
      );
      for await (const texts of log.rowsOf(key)) {
        // The id is each row's first field.
        for (const text of texts.filter((row) => wanted.delete(row.substr('{"request_id":"'.length, ID_LENGTH)))) {
          page.push(this.resultOf(parseJson(text) as JsonObject, types));
          bytes += text.length;
        }
        if (bytes < PAGE_BYTES) continue;
        yield page;
        [page, bytes] = [[], 0];
      }
    }
    if (page.length > 0) yield page;
  }

  async close(): Promise<void> {
    this.objects.close();
  }

  /** Says false where another writer has added an object since there were `seen` of them. */
  private async append(log: ObjectLog, rows: Line[], seen: number): Promise<boolean> {
    const { format } = this.options;
    if (log.size !== seen) return false;
    const { key, range, metadata } = await log.next(format, rows[0]?.offset ?? 0, rows.at(-1)?.offset ?? 0);
    const chunks: Uint8Array[] = [];
    const marked = { ...metadata, "rowcall.format": String(FORMAT) };
    const writer = ROW_FILE_WRITERS[format](this.resultSchema.record, marked, (chunk) => chunks.push(chunk));
    let [group, bytes]: [Json[][], number] = [[], 0];
    for (const [at, { content, start, end }] of rows.entries()) {
      bytes += end - start;
      group.push(JSON.parse(content.toString("utf8", start, end)));
      if (group.length < GROUP.rows && bytes < GROUP.bytes && at < rows.length - 1) continue;
      await writer.add(group);
      [group, bytes] = [[], 0];
    }
    await writer.finish();
    if (!(await this.objects.create(key, Buffer.concat(chunks)))) return false;
    log.add({ key, range });
    return true;
  }

  private resultOf(row: JsonObject, types: Type[]): Result {
    const { resultFields, typedFields } = this.resultSchema;
    const values = [...resultFields, ...typedFields].map((field, at) =>
      coerce(types[at] as Type, memberOf(row, field)),
    );
    return this.withOriginals(this.resultSchema.resultOf(values));
  }

  /** The marker keeps the fields of earlier objects, so that no field comes back with another type. */
  private marker(found?: Marker): Marker {
    const all = (old: Json | undefined, fields: Field[]): Json => {
      const former = old
        ? recordFrom(old).fields.filter(({ name }) => !fields.some((field) => field.name === name))
        : [];
      return former.length + fields.length > 0 ? toAvro(recordOf([...former, ...fields])) : null;
    };
    const [row, response] = [
      all(found?.row, this.resultSchema.rowFields),
      all(found?.response, this.resultSchema.responseFields),
    ];
    const marker: Marker = { holds: "results", format: FORMAT, pipeline: this.options.pipeline, row, response };
    return found?.generation ? { ...marker, generation: found.generation } : marker;
  }

  /** Refuses a schema that could not read the objects which are there. */
  private async checkedMarker(): Promise<Marker | undefined> {
    const { rowFields, responseFields, record, isRowFound } = this.resultSchema;
    if (this.options.format === "avro") checkNames(record);
    const found = await checkMarker(this.objects, this.marker());
    const against = (old: Json | undefined, fields: Field[]): string | undefined =>
      old ? incompatibility(recordFrom(old).fields, fields) : undefined;
    const problem =
      against(found?.row, isRowFound ? rowFields.map(nullable) : rowFields) ??
      against(found?.response, responseFields.map(nullable));
    if (problem)
      throw new UsageError(`${this.description} does not fit the schema: ${problem}. Choose another "prefix".`);
    return found;
  }

  private logOf(partition: number): ObjectLog {
    const log = this.logs.get(partition) ?? new ObjectLog(partition, this.objects, this.indexes);
    this.logs.set(partition, log);
    return log;
  }
}
