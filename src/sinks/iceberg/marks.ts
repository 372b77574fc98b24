import type { Catalog, Metadata } from "../../clients/iceberg/metadata.js";
import type { Warehouse } from "../../clients/iceberg/warehouse.js";
import { checkedMark, type Mark, type MarkStore } from "../../sources/mark.js";
import { propertyOf } from "./checkpoint.js";

/** Every metadata file repeats the table's properties, so longer digests go to a file of their own. */
const MAX_INLINE_CHARS = 2400;

/** With `file`, the digests are in that file. Two files take turns, so a load never overwrites those of the live mark. */
type StoredMark = Mark & { file?: "a" | "b" };

/** The mark of an incremental source, which is part of the pipeline's checkpoint. */
export class TableMarks implements MarkStore {
  constructor(
    private readonly catalog: Catalog,
    private readonly warehouse: Warehouse,
    private readonly pipeline: string,
  ) {}

  async read(): Promise<Mark | undefined> {
    const table = await this.catalog.load();
    const stored = table && this.markOf(table);
    if (!table || !stored?.file) return stored;
    const { file, ...mark } = stored;
    const { store, key } = await this.warehouse.locate(this.addressOf(table, file));
    const [id, seen] = (await store.get(key))?.toString().split("\n") ?? [];
    return { ...mark, seen: id === mark.id ? seen : undefined };
  }

  async stage(mark: Mark): Promise<StoredMark> {
    const { seen = "", ...others } = mark;
    const table = seen.length > MAX_INLINE_CHARS && (await this.catalog.load());
    if (!table) return mark;
    const live = this.markOf(table);
    if (live?.id === mark.id) return live;
    const file = live?.file === "a" ? "b" : "a";
    await this.warehouse.put(this.addressOf(table, file), Buffer.from(`${mark.id}\n${seen}`));
    return { ...others, file };
  }

  close(): Promise<unknown> {
    return Promise.all([this.catalog.close(), this.warehouse.close()]);
  }

  private markOf(table: Metadata): StoredMark | undefined {
    const property = propertyOf(this.pipeline);
    const { mark } = JSON.parse(table.properties?.[property] ?? "{}") as { mark?: StoredMark };
    return mark && checkedMark(mark, `the table's ${property}`);
  }

  /** Spark's search for orphan files passes over folders whose names begin with an underscore. */
  private addressOf({ location }: Metadata, file: string): string {
    return `${location}/_rowcall_marks/${this.pipeline}.${file}`;
  }
}
