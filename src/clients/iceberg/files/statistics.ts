// A manifest's statistics of a data file, from those of the file's row groups.

import type { Chunk, RowGroup, Statistics } from "../../../formats/parquet/flat-statistics.js";
import { isOrderedAlike } from "../../../formats/parquet/uuid-bounds.js";
import { isContainer, type RecordType, type Type, withoutNull } from "../../../types/type.js";
import type { ContentFile } from "../manifests.js";
import { bytesOfValue, extremesOf, prefixOf } from "./values.js";

const MODE = "write.metadata.metrics";
const BOUND_LENGTH = 16;

type Counts = "column_sizes" | "value_counts" | "null_value_counts" | "nan_value_counts";
type FileStatistics = Record<Counts, { key: number; value: number }[]> &
  Record<"lower_bounds" | "upper_bounds", { key: number; value: string }[]> &
  Pick<ContentFile, "split_offsets">;

export interface Leaf {
  path: string[];
  type: Type;
}

/** The primitive columns, also within structs. Those within a list or a map have no single value in a row. */
export function leavesOf({ fields }: RecordType, above: string[] = []): Leaf[] {
  return fields.flatMap((field) => {
    const [path, type] = [[...above, field.name], withoutNull(field.type)];
    if (type.kind === "record") return leavesOf(type, path);
    return isContainer(type) ? [] : { path, type };
  });
}

/** `properties` are the table's, which may turn a column's statistics off or change the length of its bounds. */
export function statisticsOf(
  schema: RecordType,
  groups: RowGroup[],
  properties: Record<string, string> = {},
): FileStatistics {
  const chunksOfGroups = groups.map(({ columns }) => columns.flatMap(({ meta_data }) => meta_data ?? []));
  const places = new Map(chunksOfGroups[0]?.map(({ path_in_schema }, at) => [path_in_schema.join("\0"), at]));
  const found: FileStatistics = {
    column_sizes: [],
    value_counts: [],
    null_value_counts: [],
    nan_value_counts: [],
    lower_bounds: [],
    upper_bounds: [],
    split_offsets: chunksOfGroups.map(([first]) => Number(first?.dictionary_page_offset ?? first?.data_page_offset)),
  };
  for (const { path, type } of leavesOf(schema)) {
    const mode = (properties[`${MODE}.column.${path.join(".")}`] ?? properties[`${MODE}.default`])?.toLowerCase();
    if (mode === "none") continue;
    const key = type.fieldId ?? 0;
    const chunks = chunksOfGroups.flatMap((own) => own[places.get(path.join("\0")) ?? -1] ?? []);
    const count = (name: Counts, of: (chunk: Chunk) => bigint | undefined): unknown =>
      found[name].push({ key, value: chunks.reduce((sum, chunk) => sum + Number(of(chunk) ?? 0), 0) });
    count("column_sizes", (chunk) => chunk.total_compressed_size);
    count("value_counts", (chunk) => chunk.num_values);
    count("null_value_counts", (chunk) => chunk.statistics?.null_count);
    if (type.kind === "float" || type.kind === "double")
      count("nan_value_counts", (chunk) => (chunk.statistics as Statistics | undefined)?.nan_count);

    const values = chunks.flatMap(({ statistics }) => [statistics?.min_value, statistics?.max_value]);
    const [least, greatest] = extremesOf(values.filter((value) => value !== undefined));
    if (mode === "counts" || least === undefined) continue;
    if (type.kind === "uuid" && !(chunks.every(isBounded) && isOrderedAlike(least as string, greatest as string)))
      continue;
    const length = mode === "full" ? undefined : Number(/^truncate\((\d+)\)$/.exec(mode ?? "")?.[1] ?? BOUND_LENGTH);
    const isCut = length && (type.kind === "string" || (type.kind === "bytes" && !type.size));
    const lower = isCut ? prefixOf(least as string | Buffer, length) : least;
    const upper = isCut ? shortUpperBound(greatest as string | Buffer, length) : greatest;
    found.lower_bounds.push({ key, value: bytesOfValue(type, lower).toString("base64") });
    if (upper !== undefined) found.upper_bounds.push({ key, value: bytesOfValue(type, upper).toString("base64") });
  }
  return found;
}

function isBounded({ statistics, num_values }: Chunk): boolean {
  return statistics?.min_value !== undefined || statistics?.null_count === num_values;
}

/** A value of at most `length` code points or bytes that is not below the given one, if there is any. */
function shortUpperBound(value: string | Buffer, length: number): string | Buffer | undefined {
  const prefix = prefixOf(value, length);
  if (prefix.length === value.length) return value;
  const isText = typeof prefix === "string";
  const codes = isText ? [...prefix].map((character) => character.codePointAt(0) as number) : [...prefix];
  const last = codes.findLastIndex((code) => code < (isText ? 0x10ffff : 0xff));
  if (last < 0) return undefined;
  const code = codes[last] as number;
  // Surrogates are no characters.
  const raised = [...codes.slice(0, last), code === 0xd7ff ? 0xe000 : code + 1];
  return isText ? String.fromCodePoint(...raised) : Buffer.from(raised);
}
