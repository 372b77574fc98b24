import { randomUUID } from "node:crypto";
import {
  access,
  constants,
  copyFile,
  link,
  mkdir,
  open,
  readdir,
  readFile,
  rename,
  rm,
  stat,
  writeFile,
} from "node:fs/promises";
import { dirname, join } from "node:path";
import { codeOf, denied, FatalError, messageOf, OutageError } from "../../core/errors.js";
import { type ByteSource, localFile } from "../../formats/byte-source.js";
import { describeStore, type StoreOptions } from "./options.js";
import { settleCreate } from "./settle-create.js";
import type { Bytes, Listed, ObjectStore, Probe } from "./store.js";

const TRANSIENT = ["ENOSPC", "EDQUOT", "EIO", "ESTALE", "EMFILE", "ETIMEDOUT"];
const DENIED = ["EACCES", "EPERM", "EROFS"];

/** A folder that stands in for a bucket. A file is written under a hidden name, synced, and only then given its own. */
export class FolderStore implements ObjectStore {
  readonly description: string;
  private readonly root: string;

  constructor(options: StoreOptions) {
    this.description = describeStore(options);
    this.root = join(options.path ?? "", options.prefix ?? "");
  }

  async exists(): Promise<boolean> {
    return !!(await this.unlessMissing(stat(this.root)));
  }

  async make(): Promise<void> {
    await mkdir(this.root, { recursive: true }).catch(this.rethrow);
  }

  async verify({ folder = "" }: Probe): Promise<boolean> {
    let nearest = join(this.root, folder);
    while (!(await this.unlessMissing(stat(nearest)))) nearest = dirname(nearest);
    await access(`${nearest}/`, constants.W_OK | constants.X_OK).catch(this.rethrow);
    return this.exists();
  }

  async *list(folder: string, after = "", deep = false): AsyncGenerator<Listed> {
    const names = (await this.unlessMissing(readdir(join(this.root, folder), { recursive: deep }))) ?? [];
    for (const name of names.sort()) {
      if (name.startsWith(".") || folder + name <= after) continue;
      const stats = await this.unlessMissing(stat(join(this.root, folder, name)));
      if (stats?.isFile())
        yield { key: folder + name, version: `${stats.ino} ${stats.mtimeMs}`, modifiedAt: stats.mtimeMs };
    }
  }

  get(key: string): Promise<Buffer | undefined> {
    return this.unlessMissing(readFile(join(this.root, key)));
  }

  async file(key: string): Promise<ByteSource | undefined> {
    const path = join(this.root, key);
    return (await this.unlessMissing(stat(path)))?.isFile() ? this.unlessMissing(localFile(path)) : undefined;
  }

  put(key: string, content: Buffer | { path: string }): Promise<void> {
    return this.write(key, content, rename).catch(this.rethrow);
  }

  create(key: string, content: Bytes): Promise<boolean> {
    return settleCreate(this, key, content, () =>
      this.write(key, content, link).then(
        () => true,
        (error) => (codeOf(error) === "EEXIST" ? false : this.rethrow(error)),
      ),
    );
  }

  remove(key: string): Promise<void> {
    return rm(join(this.root, key), { force: true }).catch(this.rethrow);
  }

  close(): void {}

  private async write(key: string, content: Bytes | { path: string }, publish: typeof rename): Promise<void> {
    const path = join(this.root, key);
    const hidden = join(dirname(path), `.${randomUUID()}.part`);
    await mkdir(dirname(path), { recursive: true });
    try {
      await ("path" in content ? copyFile(content.path, hidden) : writeFile(hidden, content));
      await sync(hidden);
      await publish(hidden, path);
      await sync(dirname(path));
    } finally {
      await rm(hidden, { force: true });
    }
  }

  private unlessMissing<T>(work: Promise<T>): Promise<T | undefined> {
    return work.catch((error) => (/^(ENOENT|ENOTDIR)$/.test(codeOf(error) ?? "") ? undefined : this.rethrow(error)));
  }

  private readonly rethrow = (error: unknown): never => {
    if (TRANSIENT.includes(codeOf(error) ?? "")) throw new OutageError(messageOf(error));
    const fatal = new FatalError(`cannot use ${this.description}: ${messageOf(error)}`);
    throw DENIED.includes(codeOf(error) ?? "") ? denied(fatal) : fatal;
  };
}

async function sync(path: string): Promise<void> {
  const handle = await open(path);
  await handle.sync().finally(() => handle.close());
}
