import { codeOf, messageOf } from "../core/errors.js";
import type { Runtime } from "../core/runtime.js";
import type { LogFolder } from "./folder.js";
import { type Place, readEntries, valueIn } from "./records.js";
import { doneMarkOf, isDone, parseDoneMark, Segment } from "./segment.js";

/** An older answer is not used. This also clears what an abandoned replay or another release has left. */
const MAX_AGE_MS = 7 * 24 * 3600_000;

const CONSEQUENCE = "No row is lost, but calls may be repeated.";

/** The segments that a worker knows, oldest first, and an index of those that others have left. No method throws. */
export class Segments {
  readonly all = new Map<string, Segment>();
  private readonly index = new Map<string, Place & { segment: Segment }>();
  private readonly warned = new Set<string>();
  private bytes = 0;
  /** The config's `retention`. No answer may outlast its result, since the row is then due for a new call. */
  retentionMs: number | undefined;

  constructor(
    readonly folder: LogFolder,
    private readonly maxBytes: number,
    private readonly runtime: Runtime,
  ) {}

  get hasInherited(): boolean {
    return this.index.size > 0;
  }

  find(key: string): Buffer | undefined {
    const place = this.index.get(key);
    if (!place || this.isTooOld(place.segment)) return undefined;
    const { segment, start, length } = place;
    return this.attempt("read", () => valueIn(this.folder.read(segment.name, start, length), segment.seed, key));
  }

  /** Takes in the folder's other files, and indexes those of `series`. `pause` lets other work run between two files. */
  async scan(series: string, pause: () => Promise<void>): Promise<void> {
    const files = this.refresh().flatMap((name) => {
      const stat =
        this.all.get(name)?.isShared === false ? undefined : this.attempt("read", () => this.folder.stat(name));
      return stat ? { name, ...stat } : [];
    });
    for (const { name, bytes, changedAt } of files.sort((a, b) => a.changedAt - b.changedAt)) {
      const segment = this.all.get(name) ?? new Segment(name);
      segment.isShared = true;
      segment.changedAt = changedAt;
      this.all.set(name, segment);
      this.resize(segment, bytes);
      if (this.isTooOld(segment)) this.remove(segment);
      else if (segment.series === undefined)
        this.warn("format", `has the file ${name} in an unknown format, and ignores it`);
      else if (segment.series === series && segment.indexed?.bytes !== bytes) {
        this.read(segment);
        await pause();
      }
    }
    this.makeRoom(0);
  }

  /** Counts bytes that are about to be appended. Returns false if they do not fit, or the segment is gone. */
  grow(segment: Segment, bytes: number): boolean {
    const fits = this.makeRoom(bytes) && this.all.has(segment.name);
    if (fits) this.resize(segment, segment.bytes + bytes);
    return fits;
  }

  /** Deletes each segment whose rows are all stored. In a shared segment, it marks the parts that are stored. */
  sweep(): void {
    let hasShared = false;
    for (const segment of this.all.values()) {
      hasShared ||= segment.isShared;
      const parts = [...segment.parts.values()];
      for (const part of segment.isShared && !parts.every(isDone) ? parts : []) {
        if (part.isMarkedDone || !isDone(part)) continue;
        part.isMarkedDone = true;
        this.attempt("write", () => this.folder.create(doneMarkOf(part)).close());
      }
    }
    // Two owners that finish together both write their marks before they look, so at least one sees both.
    if (hasShared) this.refresh();
    for (const segment of this.all.values()) {
      const isKnown = !segment.isShared || segment.parts.size > 0 || !!segment.indexed;
      if (isKnown && [...segment.parts.values()].every(isDone)) this.remove(segment);
    }
  }

  remove(segment: Segment): void {
    this.forget(segment);
    const marks = [...segment.parts.values()].filter(({ isMarkedDone }) => isMarkedDone).map(doneMarkOf);
    for (const name of [segment.name, ...marks]) this.attempt("write", () => this.folder.remove(name));
  }

  /** A file that is missing is no fault, since other workers delete files too. */
  attempt<T>(what: "read" | "write", action: () => T): T | undefined {
    try {
      return action();
    } catch (error) {
      if (codeOf(error) !== "ENOENT") this.failed(what, error);
      return undefined;
    }
  }

  failed(what: "read" | "write", error: unknown): void {
    const wayOut = '. ROWCALL_DATA_DIR chooses another data folder, and "answer_log: false" turns the log off';
    this.warn("access", `cannot be ${what === "read" ? "read" : "written"}: ${messageOf(error)}${wayOut}`);
  }

  private isTooOld({ changedAt }: Segment): boolean {
    return Date.now() - changedAt > Math.min(MAX_AGE_MS, this.retentionMs ?? MAX_AGE_MS);
  }

  private read(segment: Segment): void {
    const bytes = this.attempt("read", () => this.folder.read(segment.name, 0, segment.bytes));
    if (!bytes) return;
    const { entries, isDamaged } = readEntries(bytes, segment.seed);
    if (isDamaged) this.warn("damage", `has damaged records in ${segment.name}, and skips them`);
    for (const { key, partition, offset, start, length } of entries) {
      segment.note(partition, offset, true);
      this.index.set(key, { segment, start, length });
    }
    segment.indexed = { bytes: segment.bytes, keys: entries.map(({ key }) => key) };
  }

  /** Learns what other workers have marked and deleted. Returns the names of the files that are not marks. */
  private refresh(): string[] {
    const names = new Set(this.attempt("read", () => this.folder.names()));
    for (const segment of this.all.values()) if (segment.isShared && !names.has(segment.name)) this.forget(segment);
    return [...names].filter((name) => {
      const mark = parseDoneMark(name);
      if (!mark) return true;
      const segment = this.all.get(mark.segment);
      const part = segment?.isShared ? segment.parts.get(mark.partition) : undefined;
      if (part) part.isMarkedDone = true;
      if (!names.has(mark.segment)) this.attempt("write", () => this.folder.remove(name));
      return false;
    });
  }

  private makeRoom(bytes: number): boolean {
    if (this.bytes + bytes <= this.maxBytes) return true;
    this.warn("size", "has reached answer_log.max_size, and drops its oldest answers");
    if (bytes > this.maxBytes) return false;
    for (const segment of this.all.values()) if (this.bytes + bytes > this.maxBytes) this.remove(segment);
    return true;
  }

  private forget(segment: Segment): void {
    if (!this.all.delete(segment.name)) return;
    this.resize(segment, 0);
    for (const key of segment.indexed?.keys ?? []) if (this.index.get(key)?.segment === segment) this.index.delete(key);
  }

  private resize(segment: Segment, bytes: number): void {
    this.bytes += bytes - segment.bytes;
    segment.bytes = bytes;
    if (this.runtime.metrics) this.runtime.metrics.answerLogBytes = this.bytes;
  }

  private warn(kind: string, problem: string): void {
    if (!this.warned.has(kind))
      this.runtime.log("warn", `the answer log in ${this.folder.path} ${problem}. ${CONSEQUENCE}`);
    this.warned.add(kind);
  }
}
