import { randomUUID } from "node:crypto";
import { LRUCache } from "lru-cache";
import { checkMarker, MARKER_KEY, type Marker, markerBytes } from "../../clients/object-store/marker.js";
import { ignoresConditions, type ObjectStore } from "../../clients/object-store/store.js";
import { UsageError } from "../../core/errors.js";
import { groupedBy } from "../../core/grouped.js";
import type { Json } from "../../core/json.js";
import { ID_LENGTH } from "../../rows/identify.js";
import type { Result } from "../../rows/result.js";
import type { ResultSchema } from "../../rows/result-schema.js";
import { incompatibility } from "../../types/evolution.js";
import { recordFrom } from "../../types/schema.js";
import { checkNames, toAvro } from "../../types/to-avro.js";
import { type Field, nullable, recordOf } from "../../types/type.js";
import {
  type Batching,
  byPartition,
  type Ledger,
  PAGE_BYTES,
  type ParquetPack,
  type ParquetTaker,
  type ResultReader,
  type RowRef,
  type Sink,
} from "../sink.js";
import { needs, StoredVersions, versionOf } from "../stored-versions.js";
import { Contents, type Encoded, type Line, type Lines } from "./contents.js";
import { type Index, idAt, indexOfRows, joinIndexes } from "./object-index.js";
import { ObjectLog } from "./object-log.js";
import type { S3Options } from "./options.js";

const FORMAT = 1;
const INDEX_BYTES = 64 << 20;
/** A worker that keeps up needs only the indexes of its latest objects, and would otherwise fill the cache for hours. */
const INDEX_IDLE_MS = 180_000;

/** Makes the parts of an object. */
type Encode = (metadata: Record<string, string>) => Promise<Uint8Array[]>;

/**
 * Each partition's objects are numbered in sequence, and one is put only if its name is free. So a writer has seen all
 * objects before its own, and can leave out the rows that those hold, whoever else believes to own the partition.
 */
export class S3Sink implements Sink<Lines | Encoded>, Ledger, ResultReader, ParquetTaker {
  readonly description: string;
  readonly batching: Batching;
  generation: string | undefined;
  readonly takesParquet: boolean;
  private readonly contents: Contents;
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
    this.takesParquet = options.format === "parquet";
    this.contents = new Contents(resultSchema, this.description);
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
    return this.contents.lines(partition, results);
  }

  async packParquet(partition: number, file: Buffer): Promise<ParquetPack | undefined> {
    const pack = await this.contents.encoded(partition, file);
    if (!pack) return undefined;
    const { offsets, ranks } = pack.index;
    return { pack, offsets, ranks, idAt: (at) => idAt(pack.index, at) };
  }

  async store(packs: (Lines | Encoded)[]): Promise<void> {
    this.indexes.purgeStale();
    const lines = packs.filter((pack) => "rows" in pack);
    const encoded = packs.filter((pack) => "index" in pack);
    for (const [partition, pages] of groupedBy(encoded, (page) => page.partition)) {
      if (await this.storeWhole(partition, pages)) continue;
      for (const page of pages) lines.push(...(await this.contents.decoded(page)));
    }
    for (const [partition, rows] of byPartition(lines)) await this.storeLacking(partition, rows);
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
      const index = await log.indexOf(key);
      const { offsets, ranks } = index;
      for (let at = 0; at < offsets.length && (offsets[at] as number) <= last; at++)
        if ((offsets[at] as number) >= first) stored.note(idAt(index, at), versionOf(ranks[at] as number));
    }
    return stored;
  }

  async *read(partition: number, rows: RowRef[]): AsyncGenerator<Result[]> {
    const log = this.logOf(partition);
    const wanted = new Set(rows.map(({ id }) => id));
    let [page, bytes]: [Result[], number] = [[], 0];
    for await (const key of log.overlapping(rows[0]?.offset ?? 0, rows.at(-1)?.offset ?? 0)) {
      const resultOf = this.contents.reader(key.endsWith(".avro") ? "avro" : "parquet");
      for await (const texts of log.rowsOf(key)) {
        // The id is each row's first field.
        for (const text of texts.filter((row) => wanted.delete(row.substr('{"request_id":"'.length, ID_LENGTH)))) {
          page.push(resultOf(text));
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

  /** Joins the pages into one object. Says false, and stores nothing, where some of their rows must be left out. */
  private async storeWhole(partition: number, pages: Encoded[]): Promise<boolean> {
    const log = this.logOf(partition);
    const index = joinIndexes(pages.map((page) => page.index));
    const { offsets, ranks } = index;
    if (offsets.some((offset, at) => offset <= (offsets[at - 1] ?? -1))) return false;
    const ends = [0, offsets.length - 1].map((at) => ({ id: idAt(index, at), offset: offsets[at] as number }));
    for (; ; await log.refresh()) {
      const seen = log.size;
      const held = await this.storedVersions(partition, ends);
      const isHeld = (rank: number, at: number): boolean => !needs(held, idAt(index, at), versionOf(rank), 0);
      if (held.size > 0 && ranks.some(isHeld)) return false;
      if (await this.append(log, seen, index, (metadata) => this.contents.objectOfEncoded(pages, metadata)))
        return true;
    }
  }

  private async storeLacking(partition: number, rows: Line[]): Promise<void> {
    const log = this.logOf(partition);
    for (let lacking = rows; lacking.length > 0; await log.refresh()) {
      const seen = log.size;
      const held = await this.storedVersions(partition, lacking);
      lacking = lacking.filter((row) => {
        const isNeeded = needs(held, row.id, row, row.revision);
        if (isNeeded) held.note(row.id, row);
        return isNeeded;
      });
      const encode: Encode = (metadata) => this.contents.objectOfLines(lacking, this.options.format, metadata);
      if (lacking.length === 0 || (await this.append(log, seen, indexOfRows(lacking), encode))) return;
    }
  }

  /** Says false where another writer has added an object since there were `seen` of them. */
  private async append(log: ObjectLog, seen: number, index: Index, encode: Encode): Promise<boolean> {
    if (log.size !== seen) return false;
    const { offsets } = index;
    const { key, range, metadata } = await log.next(this.options.format, offsets[0] ?? 0, offsets.at(-1) ?? 0);
    const bytes = await encode({ ...metadata, "rowcall.format": String(FORMAT) });
    if (!(await this.objects.create(key, bytes))) return false;
    log.addOwn({ key, range }, index);
    return true;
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
