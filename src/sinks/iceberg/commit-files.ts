import { hash } from "node:crypto";
import { DataFile, type WrittenFile } from "../../clients/iceberg/data-file.js";
import type { TablePlace } from "../../clients/iceberg/files/folders.js";
import type { ContentFile } from "../../clients/iceberg/manifests.js";
import type { Warehouse } from "../../clients/iceberg/warehouse.js";
import type { Log } from "../../core/runtime.js";
import { joinColumns } from "../../formats/parquet/flat-column.js";
import type { RecordType } from "../../types/type.js";
import { failedRowsFolder } from "./failed-rows.js";
import type { Pack } from "./pack.js";

/** The files of one commit. Only `upload` and `finish` need the store, and they can be repeated. */
export class CommitFiles {
  private readonly files: ContentFile[] = [];
  private readonly unsent: { address: string; content: Buffer }[] = [];
  private open: DataFile | undefined;

  constructor(
    private readonly schema: RecordType,
    private readonly table: TablePlace,
    private readonly warehouse: Warehouse,
    private readonly log: Log,
  ) {}

  /** The packs are all flat, or none is. */
  async add(packs: Pack[]): Promise<void> {
    const failed = packs.flatMap(({ failures }) => failures.map(({ line }) => `${line}\n`)).join("");
    if (failed) {
      const address = `${failedRowsFolder(this.table.location)}/${hash("sha256", failed).slice(0, 32)}.jsonl`;
      this.unsent.push({ address, content: Buffer.from(failed) });
      this.log("warn", `failed rows stay out of the table, and go to ${address}`);
    }
    if (packs.every(({ offsets }) => offsets.length === 0)) return;
    this.open ??= new DataFile(this.schema, this.table);
    const { fields } = this.schema;
    if (packs[0]?.flat)
      await this.open.addFlat(fields.map((_, at) => joinColumns(packs.flatMap(({ flat }) => flat?.columns[at] ?? []))));
    else
      await this.open.add(
        fields.map((_, at) => ([] as unknown[]).concat(...packs.map(({ columns }) => columns[at] ?? []))),
      );
    if (this.open.isFull) await this.close();
  }

  async upload(): Promise<void> {
    for (let [next] = this.unsent; next; [next] = this.unsent) {
      await this.warehouse.put(next.address, next.content);
      this.unsent.shift();
    }
  }

  async finish(): Promise<ContentFile[]> {
    await this.close();
    await this.upload();
    return this.files;
  }

  private async close(): Promise<void> {
    const written: WrittenFile | undefined = await this.open?.finish();
    this.open = undefined;
    if (!written) return;
    this.files.push(written.file);
    this.unsent.push({ address: written.file.file_path, content: written.content });
  }
}
