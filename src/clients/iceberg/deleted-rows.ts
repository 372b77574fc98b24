import { groupedBy } from "../../core/grouped.js";
import { recordOf } from "../../types/type.js";
import { DataFile, type WrittenFile } from "./data-file.js";
import { readValues } from "./files/read-columns.js";
import { type ContentFile, POSITION_DELETES, partitionKey } from "./manifests.js";
import type { Metadata } from "./metadata.js";
import { BoundSpec } from "./partitions/spec.js";
import type { Warehouse } from "./warehouse.js";

const [PATH_ID, POSITION_ID] = [2147483546, 2147483545];
const GROUP_ROWS = 100_000;
const SCHEMA = recordOf([
  { name: "file_path", type: { kind: "string", fieldId: PATH_ID }, aliases: [], default: undefined },
  { name: "pos", type: { kind: "long", fieldId: POSITION_ID }, aliases: [], default: undefined },
]);
/** Readers find a delete file's data file by whole bounds of `file_path`. */
const WHOLE_BOUNDS = { "write.metadata.metrics.default": "full", "write.metadata.metrics.column.file_path": "full" };

/** A bitmap of one data file's deleted rows. */
export class DeletedRows {
  count = 0;
  /** Whether it has deletions that no delete file holds yet. */
  isChanged = false;
  readonly bits: Uint8Array;

  constructor(readonly file: ContentFile) {
    this.bits = new Uint8Array(Math.ceil(file.record_count / 8));
  }

  get isAll(): boolean {
    return this.count === this.file.record_count;
  }

  has(position: number): boolean {
    return ((this.bits[position >>> 3] ?? 0) & (1 << (position & 7))) !== 0;
  }

  add(position: number, isNew = true): void {
    if (position >= this.file.record_count || this.has(position)) return;
    this.bits[position >>> 3] = (this.bits[position >>> 3] ?? 0) | (1 << (position & 7));
    this.count++;
    this.isChanged ||= isNew;
  }

  /** All the deletions as one position delete file. It applies only if it has the data file's spec and partition. */
  async toFile(table: Metadata): Promise<WrittenFile> {
    const { file_path, record_count, spec_id, partition } = this.file;
    const place = { location: table.location, properties: { ...table.properties, ...WHOLE_BOUNDS } };
    const output = new DataFile(SCHEMA, place, new BoundSpec(table, spec_id).partitionOf(partition));
    for (let start = 0; start < record_count; start += GROUP_ROWS) {
      const positions: bigint[] = [];
      for (let at = start; at < Math.min(record_count, start + GROUP_ROWS); at++)
        if (this.has(at)) positions.push(BigInt(at));
      if (positions.length > 0) await output.add([positions.map(() => file_path), positions]);
    }
    const { file, content } = await output.finish();
    return { file: { ...file, content: POSITION_DELETES }, content };
  }
}

/** The data file that a position delete file refers to, if it names only one. */
export function targetOf({
  content,
  referenced_data_file,
  lower_bounds,
  upper_bounds,
}: ContentFile): string | undefined {
  if (content !== POSITION_DELETES) return undefined;
  const [lower, upper] = [lower_bounds, upper_bounds].map(
    (bounds) => bounds?.find(({ key }) => key === PATH_ID)?.value,
  );
  return referenced_data_file ?? (lower && lower === upper ? Buffer.from(lower, "base64").toString() : undefined);
}

/** The position deletes among a snapshot's files. A delete file is read when the first data file needs it. */
export class TableDeletes {
  private readonly files: Map<string, ContentFile>;
  private readonly rows = new Map<string, DeletedRows>();
  /** By the one data file that they refer to, or else by their partition. */
  private readonly unread: Map<string, ContentFile[]>;

  constructor(
    private readonly warehouse: Warehouse,
    files: ContentFile[],
  ) {
    this.files = new Map(files.map((file) => [file.file_path, file]));
    const deletes = files.filter(({ content }) => content === POSITION_DELETES);
    this.unread = groupedBy(deletes, (file) => targetOf(file) ?? partitionKey(file));
  }

  get changed(): DeletedRows[] {
    return [...this.rows.values()].filter(({ isChanged }) => isChanged);
  }

  async of(file: ContentFile): Promise<DeletedRows> {
    for (const key of [file.file_path, partitionKey(file)]) {
      for (const deletes of this.unread.get(key) ?? []) await this.read(deletes);
      this.unread.delete(key);
    }
    return this.rowsOf(file);
  }

  private rowsOf(file: ContentFile): DeletedRows {
    const rows = this.rows.get(file.file_path) ?? new DeletedRows(file);
    this.rows.set(file.file_path, rows);
    return rows;
  }

  private read({ file_path }: ContentFile): Promise<void> {
    return this.warehouse.readParquet(file_path, async (parquet) => {
      const groups =
        parquet.namesById.size > 0 ? readValues(parquet, SCHEMA.fields) : parquet.columns(["file_path", "pos"]);
      for await (const [paths = [], positions = []] of groups) {
        for (const [at, path] of paths.entries()) {
          const file = this.files.get(path as string);
          if (file) this.rowsOf(file).add(Number(positions[at]), false);
        }
      }
    });
  }
}
