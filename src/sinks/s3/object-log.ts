import { extname } from "node:path";
import type { LRUCache } from "lru-cache";
import type { ObjectStore } from "../../clients/object-store/store.js";
import { FatalError, messageOf, OutageError } from "../../core/errors.js";
import type { RowFile, RowFileFormat } from "../../formats/row-file.js";
import { openRowFile } from "../../formats/row-files.js";
import { type Index, joinIndexes, readIndex } from "./object-index.js";

const RANGE_KEY = "rowcall.offsets";
const OBJECT_NAME = /\/(\d{10})\.(parquet|avro)$/;
/** S3 lists so many keys in one answer. */
const PAGE = 1000;

/** An object's first and last offsets, and the highest offset in it or any earlier object. */
export interface OffsetRange {
  first: number;
  last: number;
  highest: number;
}

interface Entry {
  key: string;
  range?: OffsetRange;
  /** Null for the first object. Left out where the objects before this one have not been listed, or are forgotten. */
  previous?: Entry | null;
}

/**
 * The numbered objects of one partition, as far as this worker knows them. An object never changes. A log gains an
 * object a minute for years, so only its end is listed and kept, and older objects are listed when a row needs them.
 */
export class ObjectLog {
  private newest: Entry | undefined;
  /** What is before this entry is forgotten once another page of objects has been added. */
  private kept: Entry | undefined;
  private readonly folder: string;
  private isListed = false;

  constructor(
    partition: number,
    private readonly store: ObjectStore,
    private readonly indexes: LRUCache<string, Index>,
  ) {
    this.folder = `${String(partition).padStart(4, "0")}/`;
  }

  /** Lists the objects that other workers have added. */
  async refresh(): Promise<void> {
    let listed = 0;
    for await (const key of this.keys(this.newest?.key)) {
      this.add({ key });
      if (++listed < PAGE) continue;
      for await (const late of this.keys(this.stem(await this.nearEnd(numberOf(key))))) this.add({ key: late });
      break;
    }
    this.isListed = true;
  }

  async highestOffset(): Promise<number> {
    for (let entry = this.newest; entry; entry = await this.before(entry)) {
      const range = await this.rangeOf(entry);
      if (range) return range.highest;
    }
    return -1;
  }

  /** The keys of the objects that may hold offsets from `first` to `last`, the newest first. */
  async *overlapping(first: number, last: number): AsyncGenerator<string> {
    if (!this.isListed) await this.refresh();
    for (let entry = this.newest; entry; entry = entry.previous ?? (await this.before(entry))) {
      const range = entry.range ?? (await this.rangeOf(entry));
      if (range && range.highest < first) return;
      if (range && range.first <= last && range.last >= first) yield entry.key;
    }
  }

  async indexOf(key: string): Promise<Index> {
    const known = this.indexes.get(key);
    if (known) return known;
    const index = await this.open(key)
      .then((file) => (file ? readIndex(file) : joinIndexes([])))
      .catch((error) => {
        throw this.explained(key, error);
      });
    this.indexes.set(key, index);
    return index;
  }

  /** Yields rows as JSON text. A deleted object has none. */
  async *rowsOf(key: string): AsyncGenerator<string[]> {
    try {
      for await (const { texts } of (await this.open(key))?.rows() ?? []) yield texts;
    } catch (error) {
      throw this.explained(key, error);
    }
  }

  /** The key and the metadata of the next object. The first writer to create that key wins. */
  async next(
    format: RowFileFormat,
    first: number,
    last: number,
  ): Promise<{ key: string; range: OffsetRange; metadata: Record<string, string> }> {
    // Choose the key first. If the log grows meanwhile, creating the key fails and the writer retries.
    const number = this.size;
    const range = { first, last, highest: Math.max(last, await this.highestOffset()) };
    const key = `${this.stem(number)}.${format}`;
    return { key, range, metadata: { [RANGE_KEY]: JSON.stringify(range) } };
  }

  /** The number of the next object. */
  get size(): number {
    return this.newest ? numberOf(this.newest.key) + 1 : 0;
  }

  /** Notes an object that this worker has put. The next one overlaps it where rows finished out of order, so its index is kept. */
  addOwn(entry: Entry, index: Index): void {
    if (this.newest) this.indexes.delete(this.newest.key);
    this.indexes.set(entry.key, index);
    this.add(entry);
  }

  add(entry: Entry): void {
    if (entry.key <= (this.newest?.key ?? "")) return;
    const number = numberOf(entry.key);
    // After a gap in the numbers, only a listing shows what is before this object.
    if (number === this.size) entry.previous = this.newest ?? null;
    this.newest = entry;
    if (this.kept && number < numberOf(this.kept.key) + PAGE) return;
    if (this.kept) this.kept.previous = undefined;
    this.kept = entry;
  }

  private stem(number: number): string {
    return this.folder + String(number).padStart(10, "0");
  }

  private async *keys(after: string | undefined): AsyncGenerator<string> {
    for await (const { key } of this.store.list(this.folder, after)) if (OBJECT_NAME.test(key)) yield key;
  }

  /** The number of an object within a page of the last one. `found` is that of any object. Deleted objects do no harm. */
  private async nearEnd(found: number): Promise<number> {
    for (let [low, high] = [found, Number.POSITIVE_INFINITY]; ; ) {
      if (high - low <= PAGE) return low;
      const probe = Math.min(2 * low, Math.floor((low + high) / 2));
      const { value: key } = await this.keys(this.stem(probe)).next();
      if (key && numberOf(key) >= probe) low = numberOf(key);
      else high = probe;
    }
  }

  private async before(entry: Entry): Promise<Entry | undefined> {
    for (let span = PAGE; entry.previous === undefined; span *= 8) {
      const from = Math.max(0, numberOf(entry.key) - span);
      let previous: Entry["previous"] = from === 0 ? null : undefined;
      for await (const key of this.keys(this.stem(from))) {
        if (key >= entry.key) break;
        previous = { key, previous };
      }
      entry.previous = previous;
    }
    return entry.previous ?? undefined;
  }

  private async rangeOf(entry: Entry): Promise<OffsetRange | undefined> {
    try {
      const file = entry.range ? undefined : await this.open(entry.key);
      if (file && !file.metadata.has(RANGE_KEY)) throw new Error("rowcall did not write it");
      entry.range ??= file && JSON.parse(file.metadata.get(RANGE_KEY) ?? "");
      return entry.range;
    } catch (error) {
      throw this.explained(entry.key, error);
    }
  }

  private async open(key: string): Promise<RowFile | undefined> {
    const file = await this.store.file(key);
    return file && openRowFile(extname(key).slice(1) as RowFileFormat, file);
  }

  private explained(key: string, error: unknown): unknown {
    if (error instanceof OutageError || error instanceof FatalError) return error;
    return new FatalError(`cannot read ${key} in ${this.store.description}: ${messageOf(error)}`);
  }
}

function numberOf(key: string): number {
  return Number(OBJECT_NAME.exec(key)?.[1]);
}
