import { FolderAudit } from "./folder-audit.js";

/** A file that a later release has left. */
export const UNKNOWN_FILE = "1-0-0.v99";
/** After a failed write, a worker logs nothing for this long. */
const PAUSE_MS = 5000;

const failure = (code) => Object.assign(new Error(code), { code });

/** The answer log's folder on one machine's disk, and what can happen to it. */
export class Folder {
  /** By name: `{bytes, writes}`. `writes` has the time of each write, and the size before it. */
  readonly files = new Map();
  readonly workers = [];
  readonly audit;
  isFull = false;
  private readonly epoch = Date.now();

  constructor(readonly world) {
    this.audit = new FolderAudit(world, this);
    world.folders.push(this);
  }

  /** The `LogFolder` of a worker. One that is killed in the middle of a turn changes nothing more. */
  seenBy(worker) {
    const { files } = this;
    this.workers.push(worker);
    const existing = (name) => {
      if (!files.has(name)) throw failure("ENOENT");
      return files.get(name);
    };
    return {
      path: "the folder",
      names: () => [...files.keys()],
      stat: (name) => ({
        bytes: existing(name).bytes.length,
        changedAt: this.epoch + (existing(name).writes.at(-1)?.at ?? 0),
      }),
      read: (name, start, length) => Buffer.from(existing(name).bytes.subarray(start, start + length)),
      create: (name) => {
        const file = files.get(name) ?? { bytes: Buffer.alloc(0), writes: [] };
        if (worker.state !== "dead") files.set(name, file);
        return {
          append: (bytes) => this.append(worker, file, bytes),
          isDeleted: () => files.get(name) !== file,
          close() {},
        };
      },
      remove: (name) => worker.state === "dead" || files.delete(name),
      removeIfEmpty() {},
    };
  }

  flipBytes() {
    const { between } = this.world;
    for (const { bytes } of this.files.values())
      for (let at = between(0, 300); at < bytes.length; at += between(1, 300)) bytes[at] ^= 1 << between(0, 7);
    this.audit.excuse();
  }

  /** A worker that has a deleted file open can still write to it. */
  delete(names = [...this.files.keys()]) {
    for (const name of names) {
      this.files.get(name).isLost = true;
      this.files.delete(name);
    }
    this.audit.excuse();
  }

  /** What a power cut does to the latest writes: they are gone, or else they read as zeros. */
  loseWritesSince(time) {
    for (const file of this.files.values()) {
      const size = file.writes.find(({ at }) => at >= time)?.size ?? file.bytes.length;
      file.bytes = this.world.random() < 0.5 ? file.bytes.subarray(0, size) : file.bytes.fill(0, size);
    }
    this.audit.excuse();
  }

  addUnknownFile() {
    this.files.set(UNKNOWN_FILE, { bytes: Buffer.from("from a later release"), writes: [] });
    this.audit.mayWarn = true;
  }

  private append(worker, file, bytes) {
    if (worker.state === "dead") return;
    const { clock, between } = this.world;
    const isTorn = worker.diesAt === "write";
    const written = isTorn || this.isFull ? bytes.subarray(0, between(0, 3) && between(1, bytes.length - 1)) : bytes;
    file.writes.push({ at: clock.now(), size: file.bytes.length });
    file.bytes = Buffer.concat([file.bytes, written]);
    this.audit.wrote(worker);
    if (file.isLost) this.audit.excuse();
    if (isTorn) {
      // The worker never went on from the answer that it was writing.
      for (const call of worker.latestCalls) call.receivedAt = undefined;
      worker.kill();
    } else if (this.isFull) {
      this.audit.excuse(PAUSE_MS);
      throw failure("ENOSPC");
    }
  }
}
