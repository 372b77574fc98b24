import { randomUUID } from "node:crypto";
import { headOf, MAIN, type Metadata } from "../metadata.js";
import { filesOf } from "../snapshot.js";
import type { Warehouse } from "../warehouse.js";
import type { TableFiles } from "./table-files.js";

const FOLDER = "_rowcall_upkeep";
const FORMAT = 1;

interface StoredJournal {
  format: number;
  /** A file that the compaction replaces. Once main lacks it, the compaction can never commit. */
  replaces: string;
  /** No snapshot with a lower sequence number holds what the compaction wrote. */
  since: number;
  written: string[];
}

/** Names each file of one compaction before the file is written, so that a kill leaves no file that nothing names. */
export class CompactionJournal {
  private lastWrite: Promise<void> = Promise.resolve();

  private constructor(
    private readonly address: string,
    private readonly stored: StoredJournal,
  ) {}

  static begin(table: Metadata, replaces: string): CompactionJournal {
    const stored = { format: FORMAT, replaces, since: table["last-sequence-number"] + 1, written: [] };
    return new CompactionJournal(`${table.location}/${FOLDER}/${randomUUID()}.json`, stored);
  }

  /** Discards the journals of other compactions, except those that may still commit. */
  static async discardEnded(
    location: string,
    load: () => Promise<Metadata>,
    warehouse: Warehouse,
    files: TableFiles,
  ): Promise<void> {
    const folder = `${location}/${FOLDER}/`;
    const { store, key } = await warehouse.locate(folder);
    const journals: CompactionJournal[] = [];
    for await (const listed of store.list(key)) {
      const content = listed.key.endsWith(".json") ? await store.get(listed.key) : undefined;
      const stored = JSON.parse(content?.toString() ?? "{}") as StoredJournal;
      if (stored.format === FORMAT) journals.push(new CompactionJournal(folder + listed.key.slice(key.length), stored));
    }
    if (journals.length === 0) return;
    const table = await load();
    const present = new Set((await filesOf(warehouse, headOf(table, MAIN))).map(({ file_path }) => file_path));
    for (const journal of journals)
      if (!present.has(journal.replaces) && table["last-sequence-number"] >= journal.stored.since)
        await journal.discard(table, files);
  }

  get replaces(): string {
    return this.stored.replaces;
  }

  /** Returns a warehouse whose every `put` is recorded here first. */
  recording(warehouse: Warehouse): Warehouse {
    return warehouse.announcing((address) => {
      this.stored.written.push(address);
      this.lastWrite = this.lastWrite.then(() => warehouse.put(this.address, Buffer.from(JSON.stringify(this.stored))));
      return this.lastWrite;
    });
  }

  /** Deletes the written files that the table does not need, and then the journal. The compaction must have ended. */
  async discard(table: Metadata, files: TableFiles): Promise<void> {
    const { written, since } = this.stored;
    const range = { first: since, last: Number.POSITIVE_INFINITY };
    const isMetadata = (address: string): boolean => address.endsWith(".avro");
    const content = written.filter((address) => !isMetadata(address));
    await files.delete(table, await files.unusedContent(table, content, range));
    await files.delete(table, await files.unusedMetadata(table, written.filter(isMetadata), range));
    await files.delete(table, [this.address]);
  }
}
