import type { WrittenFile } from "../data-file.js";
import type { ContentFile } from "../manifests.js";
import type { Warehouse } from "../warehouse.js";

const IN_FLIGHT = { files: 8, bytes: 16 << 20 };

/** Finishes and uploads a few files at a time, while the caller builds the next. */
export class Uploads {
  private readonly files: ContentFile[] = [];
  private readonly running: { bytes: number; done: Promise<ContentFile> }[] = [];

  /** `onStart` learns of each file before it is in the store. */
  constructor(
    private readonly warehouse: Warehouse,
    private readonly onStart?: (address: string) => void,
  ) {}

  /** `bytes` is about how much memory the file holds. */
  async add(written: Promise<WrittenFile>, bytes = 0): Promise<void> {
    const { running } = this;
    const done = written.then(async ({ file, content }) => {
      this.onStart?.(file.file_path);
      await this.warehouse.put(file.file_path, content);
      return file;
    });
    // An error is thrown when the file's turn comes.
    done.catch(() => {});
    running.push({ bytes, done });
    while (running.length >= IN_FLIGHT.files || running.reduce((sum, one) => sum + one.bytes, 0) > IN_FLIGHT.bytes)
      await this.awaitOldest();
  }

  /** The files, in the order in which they were added. */
  async finish(): Promise<ContentFile[]> {
    while (this.running.length > 0) await this.awaitOldest();
    return this.files;
  }

  /** After a failure: waits until no upload is running, so that none lands later. */
  async abandon(): Promise<void> {
    await Promise.allSettled(this.running.splice(0).map(({ done }) => done));
  }

  private async awaitOldest(): Promise<void> {
    const oldest = this.running.shift();
    if (oldest) this.files.push(await oldest.done);
  }
}
