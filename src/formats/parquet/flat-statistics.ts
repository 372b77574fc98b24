import type { SchemaElement } from "hyparquet";
import type { ParquetWriter } from "hyparquet-writer";
import { type FlatColumn, joinColumns, valuesOf, widthOf } from "./flat-column.js";
import { countPresent } from "./flat-page.js";

export type RowGroup = ParquetWriter["row_groups"][number];
export type Chunk = NonNullable<RowGroup["columns"][number]["meta_data"]>;
/** hyparquet-writer counts NaNs too, though its types do not say so. */
export type Statistics = NonNullable<Chunk["statistics"]> & { nan_count?: bigint };

export interface PageStatistics {
  nulls: number;
  nans: number;
  /** The least and the greatest value, or no rows if every value is null or NaN. */
  extremes: FlatColumn;
}

/** Compares the values that begin at two offsets, in Parquet's order for their type. */
type Order = (a: number, b: number) => number;

export function pageStatistics(element: SchemaElement, { present, plain }: FlatColumn): PageStatistics {
  const view = new DataView(plain.buffer, plain.byteOffset, plain.length);
  const [width, order] = [widthOf(element), orderOf(element, plain, view)];
  const endOf = (at: number): number => at + (width || 4 + view.getUint32(at, true));
  const isReal = element.type === "FLOAT" || element.type === "DOUBLE";
  let [least, greatest, nans] = [-1, -1, 0];
  for (let at = 0; at < plain.length; at = endOf(at)) {
    if (isReal && Number.isNaN(width === 4 ? view.getFloat32(at, true) : view.getFloat64(at, true))) nans++;
    else if (least < 0) least = greatest = at;
    else if (order(at, greatest) > 0) greatest = at;
    else if (order(at, least) < 0) least = at;
  }
  const found = least < 0 ? [] : [least, greatest].map((at) => plain.subarray(at, endOf(at)));
  const extremes = { present: Buffer.alloc(found.length, 1), plain: Buffer.concat(found) };
  return { nulls: present.length - countPresent(present), nans, extremes };
}

export function chunkStatistics(element: SchemaElement, pages: PageStatistics[]): Statistics {
  const { extremes } = pageStatistics(element, joinColumns(pages.map((page) => page.extremes)));
  const [least, greatest] = valuesOf(element, extremes) as Statistics["min_value"][];
  const sum = (key: "nulls" | "nans"): bigint => BigInt(pages.reduce((total, page) => total + page[key], 0));
  return {
    // The two zeros compare as equal, so the bounds must hold both.
    min_value: least === 0 ? -0 : least,
    max_value: greatest === 0 ? 0 : greatest,
    null_count: sum("nulls"),
    nan_count: element.type === "FLOAT" || element.type === "DOUBLE" ? sum("nans") : undefined,
  };
}

function orderOf({ type, type_length = 1, logical_type }: SchemaElement, plain: Buffer, view: DataView): Order {
  const bytewise = (a: number, b: number, length: number): number => {
    for (let at = 0; at < length; at++)
      if (plain[a + at] !== plain[b + at]) return (plain[a + at] as number) - (plain[b + at] as number);
    return 0;
  };
  switch (type) {
    case "INT32":
      return (a, b) => view.getInt32(a, true) - view.getInt32(b, true);
    case "INT64":
      return (a, b) =>
        view.getInt32(a + 4, true) - view.getInt32(b + 4, true) || view.getUint32(a, true) - view.getUint32(b, true);
    case "FLOAT":
      return (a, b) => view.getFloat32(a, true) - view.getFloat32(b, true);
    case "DOUBLE":
      return (a, b) => view.getFloat64(a, true) - view.getFloat64(b, true);
    case "BYTE_ARRAY":
      return (a, b) => {
        const first = view.getUint32(a, true);
        const second = view.getUint32(b, true);
        return bytewise(a + 4, b + 4, Math.min(first, second)) || first - second;
      };
    default:
      if (logical_type?.type !== "DECIMAL") return (a, b) => bytewise(a, b, type_length);
      return (a, b) => view.getInt8(a) - view.getInt8(b) || bytewise(a, b, type_length);
  }
}
