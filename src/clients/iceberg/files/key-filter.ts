import { type Field, type Type, withoutNull } from "../../../types/type.js";
import type { ByField, ContentFile } from "../manifests.js";
import type { Metadata } from "../metadata.js";
import { BoundSpec, valueKey } from "../partitions/spec.js";
import { type Sortable, sortable, valueOfBytes } from "./values.js";

/** How rowcall names a data file. */
const OWN_NAME = /\/[\da-f-]{36}\.parquet$/;

/** Says from a file's statistics and partition, without opening the file, whether it may hold any of some keys. */
export class KeyFilter {
  private readonly columns: KeyColumn[];
  /** By spec, and then by field: the partition values that the keys have. Undefined for a field of another column. */
  private readonly partitions = new Map<number | undefined, (Set<string | null> | undefined)[]>();

  constructor(
    private readonly table: Metadata,
    key: Field[],
  ) {
    this.columns = key.map(({ type }) => new KeyColumn(withoutNull(type)));
  }

  /** Takes the values of each key column. All keys come before the first question. */
  add(columns: unknown[][]): void {
    for (const [at, column] of this.columns.entries()) column.add(columns[at] ?? []);
  }

  mayMatch(file: ContentFile): boolean {
    return this.columns.every((column) => column.mayMatch(file)) && this.mayBeInPartition(file);
  }

  private mayBeInPartition({ spec_id, partition }: ContentFile): boolean {
    if (partition.length === 0) return true;
    const wanted =
      this.partitions.get(spec_id) ??
      new BoundSpec(this.table, spec_id).fields.map(({ "source-id": source, apply }) => {
        const values = this.columns.find(({ type }) => type.fieldId === source)?.chunks.flat();
        return values && new Set(values.map((value) => valueKey(value === null ? null : apply(value))));
      });
    this.partitions.set(spec_id, wanted);
    return wanted.every((values, at) => !values || values.has(valueKey(partition[at])));
  }
}

/** Java joins the bounds of row groups in the order of signed numbers, which can leave some of a file's UUIDs outside. */
function hasUuidOrder({ file_path, split_offsets }: ContentFile): boolean {
  return split_offsets?.length === 1 || OWN_NAME.test(file_path);
}

class KeyColumn {
  readonly chunks: unknown[][] = [];
  private hasNull = false;
  private least: Sortable | undefined;
  private greatest: Sortable | undefined;
  private sorted: Sortable[] | undefined;

  constructor(readonly type: Type) {}

  add(values: unknown[]): void {
    this.chunks.push(values);
    for (const value of values) {
      if (value === null) {
        this.hasNull = true;
        continue;
      }
      const own = sortable(value);
      if (this.least === undefined || own < this.least) this.least = own;
      if (this.greatest === undefined || own > this.greatest) this.greatest = own;
    }
  }

  mayMatch(file: ContentFile): boolean {
    const { type, least, greatest } = this;
    const own = <T>(statistics: ByField<T> | undefined): T | undefined =>
      statistics?.find(({ key }) => key === type.fieldId)?.value;
    if (this.hasNull && own(file.null_value_counts) !== 0) return true;
    if (least === undefined || greatest === undefined) return false;
    if (type.kind === "uuid" && !hasUuidOrder(file)) return true;
    const [lower, upper] = [own(file.lower_bounds), own(file.upper_bounds)].map((bound) =>
      bound === undefined ? undefined : sortable(valueOfBytes(type, Buffer.from(bound, "base64"))),
    );
    const [from, to] = [lower ?? least, upper ?? greatest];
    if (from > greatest || to < least) return false;
    return from <= least || to >= greatest || this.firstFrom(from) <= to;
  }

  /** The least key that is not below `bound`, which is not above every key. */
  private firstFrom(bound: Sortable): Sortable {
    this.sorted ??= this.chunks
      .flatMap((values) => values.filter((value) => value !== null).map(sortable))
      .sort((a, b) => (a < b ? -1 : a > b ? 1 : 0));
    let [low, high] = [0, this.sorted.length - 1];
    while (low < high) {
      const middle = (low + high) >>> 1;
      if ((this.sorted[middle] as Sortable) < bound) low = middle + 1;
      else high = middle;
    }
    return this.sorted[low] as Sortable;
  }
}
