import { FatalError, messageOf, OutageError, UsageError } from "../../core/errors.js";
import type { RandomAccess } from "../../formats/byte-source.js";
import { ParquetFile } from "../../formats/parquet/read.js";
import { createStore } from "../object-store/open-store.js";
import type { StoreOptions } from "../object-store/options.js";
import type { ObjectStore } from "../object-store/store.js";
import type { VendedAccess } from "./rest/vended-access.js";

/** Reads and writes files by the full URIs in a table's metadata: local, or in any bucket of one S3 store. */
export class Warehouse {
  /** In a view from `announcing`, the warehouse that it was made of. */
  readonly original: Warehouse = this;
  private readonly stores = new Map<string, Promise<ObjectStore>>();

  constructor(
    private readonly options: StoreOptions,
    private readonly vended?: VendedAccess,
  ) {}

  /** Whether the only keys for this address would come with a table from the catalog. */
  needsVendedKeys(address: string): boolean {
    return address.startsWith("s3") && !!this.vended?.isOnlySource;
  }

  async locate(address: string): Promise<{ store: ObjectStore; key: string }> {
    const [, bucket = "", key] = /^(?:s3[an]?:\/\/([^/]+)|file:(?:\/\/)?)?\/+(.*)$/.exec(address) ?? [];
    if (key === undefined) throw new UsageError(`rowcall cannot reach ${address}. It writes to S3 and to folders.`);
    const where = bucket ? { bucket, path: undefined } : { bucket: undefined, path: "/" };
    const { scope = "", options = this.options } = (bucket ? this.vended?.storeOf(address) : undefined) ?? {};
    const store = this.stores.get(bucket + scope) ?? createStore({ ...options, ...where, prefix: undefined });
    this.stores.set(bucket + scope, store);
    return { store: await store, key };
  }

  /** Creates the address's folder, or its bucket if `create_bucket` is set. */
  async make(address: string): Promise<void> {
    const { store, key } = await this.locate(address);
    await store.make(key);
  }

  /** Runs `read` on a data or delete file. A corrupt file stops the run with an error that names it. */
  async readParquet(address: string, read: (file: ParquetFile) => Promise<void>): Promise<void> {
    const { store, key } = await this.locate(address);
    try {
      await read(await ParquetFile.open((await store.file(key)) ?? missing(address)));
    } catch (error) {
      if (error instanceof FatalError || error instanceof OutageError) throw error;
      throw new FatalError(
        `the table's file ${address} is damaged: ${messageOf(error)}. Restore the file, or replace the table's rows with insert_overwrite.`,
      );
    }
  }

  /** Downloads the file in one request. */
  async wholeFile(address: string): Promise<RandomAccess> {
    const { store, key } = await this.locate(address);
    const bytes = (await store.get(key)) ?? missing(address);
    return { byteLength: bytes.length, slice: async (start, end) => new Uint8Array(bytes.subarray(start, end)).buffer };
  }

  async put(address: string, content: Buffer): Promise<void> {
    const { store, key } = await this.locate(address);
    await store.put(key, content);
  }

  /** A view of this warehouse that awaits `announce` before each `put`. */
  announcing(announce: (address: string) => Promise<void>): Warehouse {
    const put: Warehouse["put"] = async (address, content) => {
      await announce(address);
      await this.put(address, content);
    };
    return Object.assign(Object.create(this) as Warehouse, { put });
  }

  async close(): Promise<void> {
    for (const store of this.stores.values()) (await store).close();
  }
}

function missing(address: string): never {
  throw new FatalError(`the table names the file ${address}, which is not there`);
}
