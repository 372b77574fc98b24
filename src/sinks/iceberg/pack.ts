import type { SchemaElement } from "hyparquet";
import { type FlatColumn, flatColumn, valuesOf } from "../../formats/parquet/flat-column.js";
import type { Result } from "../../rows/result.js";
import type { ColumnMapping } from "./columns.js";
import { RangeSet } from "./range-set.js";

interface Flat {
  elements: SchemaElement[];
  columns: FlatColumn[];
}

/** Results in columnar form, waiting to be written. */
export interface Pack {
  partition: number;
  origin: string;
  /** The offsets of the rows in `columns`, or in `flat`. */
  offsets: number[];
  columns: unknown[][];
  /** Replaces `columns`. Bytes cost the garbage collector nothing while they wait. */
  flat?: Flat | undefined;
  /** Results that the table cannot hold, as JSON. */
  failures: { offset: number; line: string }[];
  /** Replayed results to add only if no row has their key. */
  ifAbsent?: Pack;
  /** Why the results cannot be stored. */
  error?: unknown;
  bytes: number;
}

interface PackOptions extends Pick<Pack, "partition" | "origin"> {
  holdsFailures: boolean;
  /** Given where the pack is to be flat. */
  elements?: SchemaElement[] | undefined;
  offsetOf(result: Result): number;
}

export function packOf(results: Result[], table: ColumnMapping, options: PackOptions): Pack {
  const { partition, origin, holdsFailures, elements, offsetOf } = options;
  const held = holdsFailures ? results : results.filter(({ ok }) => ok);
  const failed = held.length === results.length ? [] : results.filter(({ ok }) => !ok);
  const failures = failed.map((result) => ({
    offset: offsetOf(result),
    line: JSON.stringify({ ...result, columns: undefined }),
  }));
  const offsets = held.map(offsetOf);
  const pack: Pack = { partition, origin, offsets, columns: [], failures, bytes: 0 };
  try {
    pack.columns = table.of(held);
  } catch (error) {
    return { ...pack, error, bytes: 1 };
  }
  for (const { line } of failures) pack.bytes += line.length;
  if (elements) {
    pack.flat = flatOf(elements, pack.columns.splice(0));
    for (const { present, plain } of pack.flat.columns) pack.bytes += present.length + plain.length;
  }
  for (const values of pack.columns)
    for (const value of values) pack.bytes += 8 + (typeof value === "string" ? value.length : sizeOf(value));
  return pack;
}

export function offsetsOf(packs: Pack[]): RangeSet {
  return RangeSet.of(packs.flatMap(({ offsets, failures }) => offsets.concat(failures.map(({ offset }) => offset))));
}

export function withoutRows(pack: Pack, isLeftOut: (offset: number) => boolean): Pack {
  const isKept = pack.offsets.map((offset) => !isLeftOut(offset));
  const kept = <T>(values: T[]): T[] => (isKept.includes(false) ? values.filter((_, at) => isKept[at]) : values);
  const { flat } = pack;
  const keptOfFlat = ({ elements, columns }: Flat): Flat =>
    flatOf(
      elements,
      elements.map((element, at) => kept(valuesOf(element, columns[at] as FlatColumn))),
    );
  return {
    ...pack,
    offsets: kept(pack.offsets),
    flat: flat && isKept.includes(false) ? keptOfFlat(flat) : flat,
    columns: pack.columns.map(kept),
    failures: pack.failures.filter(({ offset }) => !isLeftOut(offset)),
  };
}

function flatOf(elements: SchemaElement[], values: unknown[][]): Flat {
  return { elements, columns: elements.map((element, at) => flatColumn(element, values[at] ?? [])) };
}

function sizeOf(value: unknown): number {
  if (typeof value !== "object" || value === null) return typeof value === "string" ? value.length : 0;
  return Buffer.isBuffer(value)
    ? value.length
    : Object.values(value).reduce<number>((sum, member) => sum + 16 + sizeOf(member), 0);
}
