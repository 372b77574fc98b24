import type { RecordType } from "../../../types/type.js";
import { DataFile } from "../data-file.js";
import type { DeletedRows } from "../deleted-rows.js";
import { leavesOf } from "../files/statistics.js";
import { Uploads } from "../files/uploads.js";
import { compareValues } from "../files/values.js";
import type { ContentFile } from "../manifests.js";
import { type Metadata, refuse } from "../metadata.js";
import type { Warehouse } from "../warehouse.js";
import { type Layout, layoutOf, type Rows } from "./layouts.js";
import { type BoundField, BoundSpec, tupleKey, valueKey } from "./spec.js";
import { Spill } from "./spill.js";

/** At either limit the waiting rows are written out, so a partition gets a file for each such round. */
const ROUND = { bytes: 4 * 2 ** 30, segments: 2_000_000 };

export interface RewriteOptions {
  warehouse: Warehouse;
  table: Metadata;
  /** The columns to copy. */
  schema: RecordType;
  /** Learns of each new file before it is in the store. */
  onWrite?(address: string): void;
  roundBytes?: number;
}

interface Waiting {
  values: unknown[];
  /** The start and the length of each segment in the spill. */
  places: number[];
}

/**
 * Copies the live rows of some files into new files of the table's current spec, as few as the partitions allow. Each
 * partition keeps the order of its rows. Memory holds one row group and a few new files, and other rows wait on disk.
 */
export async function rewriteFiles(options: RewriteOptions, inputs: DeletedRows[]): Promise<ContentFile[]> {
  const { warehouse, table } = options;
  const rewrite = new Rewrite(options);
  try {
    for (const input of inputs) {
      await warehouse.readParquet(input.file.file_path, async (file) => {
        if (file.namesById.size === 0) refuse(table.location, "data files without field ids, which cannot be copied");
        let position = 0;
        for await (const rows of rewrite.layout.read(file)) {
          await rewrite.add(rows, (row) => input.has(position + row));
          position += rows.count;
        }
        if (position !== input.file.record_count)
          throw new Error(`it has ${position} of ${input.file.record_count} rows`);
      });
    }
    return await rewrite.finish();
  } finally {
    await rewrite.close();
  }
}

class Rewrite {
  readonly layout: Layout;
  private readonly spill = new Spill();
  private readonly spec: BoundSpec;
  private readonly uploads: Uploads;
  private readonly waiting = new Map<string, Waiting>();
  private segments = 0;

  constructor(private readonly options: RewriteOptions) {
    this.layout = layoutOf(options.schema);
    this.spec = new BoundSpec(options.table);
    this.uploads = new Uploads(options.warehouse, options.onWrite);
  }

  async add(rows: Rows, isDeleted: (row: number) => boolean): Promise<void> {
    const columns = this.spec.fields.map((field) => partitionValues(rows, field, this.options.schema));
    const live: number[] = [];
    for (let row = 0; row < rows.count; row++) if (!isDeleted(row)) live.push(row);
    let lists = live.length > 0 ? [live] : [];
    for (const values of columns) lists = lists.flatMap((list) => splitByValue(list, values));
    // A large partition's rows are cut, so that a page stays small.
    lists = lists.flatMap((list) => inPieces(list));
    for (const [at, segment] of rows.segments(lists).entries()) {
      const values = columns.map((own) => own[lists[at]?.[0] as number]);
      const key = tupleKey(values);
      const own = this.waiting.get(key) ?? { values, places: [] };
      this.waiting.set(key, own);
      own.places.push(this.spill.append(segment), segment.length);
    }
    this.segments += lists.length;
    if (this.spill.length >= (this.options.roundBytes ?? ROUND.bytes) || this.segments >= ROUND.segments)
      await this.writeRound();
  }

  async finish(): Promise<ContentFile[]> {
    await this.writeRound();
    return this.uploads.finish();
  }

  close(): Promise<void> {
    this.spill.close();
    return this.uploads.abandon();
  }

  /** In the order of their values, so that each manifest covers a narrow range of partitions. */
  private async writeRound(): Promise<void> {
    const byValues = (a: Waiting, b: Waiting): number =>
      a.values.reduce((order: number, value, at) => order || compareValues(value, b.values[at]), 0);
    for (const partition of [...this.waiting.values()].sort(byValues)) await this.writePartition(partition);
    this.waiting.clear();
    this.spill.clear();
    this.segments = 0;
  }

  private async writePartition({ values, places }: Waiting): Promise<void> {
    const { layout, options } = this;
    for (let at = 0; at < places.length; ) {
      const output = new DataFile(options.schema, options.table, this.spec.partitionOf(values));
      let total = 0;
      while (at < places.length && !output.isFull) {
        const batch: Buffer[] = [];
        for (const limit = total + layout.batchBytes; at < places.length && total < limit; at += 2) {
          batch.push(this.spill.read(places[at] as number, places[at + 1] as number));
          total += places[at + 1] as number;
        }
        await layout.add(batch, output);
      }
      await this.uploads.add(output.finish(), total);
    }
  }
}

/** A column that is not copied has only nulls. */
function partitionValues(rows: Rows, field: BoundField, schema: RecordType): unknown[] {
  const leaf = leavesOf(schema).find(({ type }) => type.fieldId === field["source-id"]);
  if (!leaf) return Array(rows.count).fill(null);
  const [name, ...below] = leaf.path;
  return rows.valuesOf(schema.fields.findIndex((one) => one.name === name)).map((whole) => {
    let value = whole;
    for (const member of below) value = (value as Record<string, unknown> | null)?.[member] ?? null;
    return value === null ? null : field.apply(value);
  });
}

function splitByValue(rows: number[], values: unknown[]): number[][] {
  const lists = new Map<unknown, number[]>();
  for (const row of rows) {
    const value = values[row];
    // A Map would tell equal buffers apart, and take -0 for 0.
    const key = typeof value === "object" || value === 0 ? valueKey(value) : value;
    if (!lists.get(key)?.push(row)) lists.set(key, [row]);
  }
  return [...lists.values()];
}

function inPieces(rows: number[], length = 10_000): number[][] {
  if (rows.length <= length) return [rows];
  return Array.from({ length: Math.ceil(rows.length / length) }, (_, at) => rows.slice(at * length, (at + 1) * length));
}
