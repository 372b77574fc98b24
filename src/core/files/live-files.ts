// Credentials that rotate: files that are read again while a run goes on.

import { readFileSync, statSync } from "node:fs";
import { type Clock, sleep } from "../clock.js";

const REREAD_MS = 1000;
const MAX_BYTES = 1 << 20;
const GRACE_STEP_MS = 100;

/** Gives the present value. The value is the same (`===`) until a file behind it changes. */
export interface Live<T> {
  (): T;
  /** Reads the files now, and not only when they are due. Undefined for a value that comes from no file. */
  reread?: (() => void) | undefined;
}

/** All files are read in one go, so that a key and its secret, swapped together, are seen together. */
export class LiveFiles {
  private readonly contents = new Map<string, string>();
  private readAt = Number.NEGATIVE_INFINITY;

  /** The file's text. While the file is missing or empty, that is its last text, or else `first`. */
  follow(path: string, first: string): Live<string> {
    if (!this.contents.has(path)) this.contents.set(path, readText(path) || first);
    const current = (): string => {
      if (performance.now() - this.readAt >= REREAD_MS) this.reread();
      return this.contents.get(path) ?? first;
    };
    return Object.assign(current, { reread: this.reread });
  }

  private readonly reread = (): void => {
    this.readAt = performance.now();
    for (const [path, last] of this.contents) this.contents.set(path, readText(path) || last);
  };
}

function readText(path: string): string | undefined {
  try {
    const stats = statSync(path);
    // A pipe can be read only once, and a second read would block.
    const text = stats.isFile() && stats.size <= MAX_BYTES ? readFileSync(path, "utf8") : "";
    return text.trim() && text;
  } catch {
    return undefined;
  }
}

/** A value that is made again whenever one of `parts` changes. If `make` throws for new parts, the last value stays. */
export function derived<Parts extends unknown[], T>(
  parts: { [N in keyof Parts]: Live<Parts[N]> },
  make: (...parts: Parts) => T,
): Live<T> {
  const read = (): Parts => parts.map((part) => part()) as Parts;
  let seen = read();
  let value = make(...seen);
  const rereads = [...new Set(parts.flatMap((part) => part.reread ?? []))];
  if (rereads.length === 0) return () => value;
  const current = (): T => {
    if (parts.every((part, n) => part() === seen[n])) return value;
    seen = read();
    try {
      value = make(...seen);
    } catch {
      // A file is half written, or its partner has not changed yet.
    }
    return value;
  };
  const reread = (): void => {
    for (const one of rereads) one();
  };
  return Object.assign(current, { reread });
}

/** After a refused login: waits up to `graceMs` for another value than `refused`, and says whether one came. */
export async function rotatedFrom<T>(
  refused: T,
  live: Live<T>,
  graceMs: number,
  clock: Clock,
  signal: AbortSignal = new AbortController().signal,
): Promise<boolean> {
  if (!live.reread) return false;
  for (const deadline = clock.now() + graceMs; ; await sleep(clock, GRACE_STEP_MS, signal)) {
    if (live() === refused) live.reread();
    if (live() !== refused) return true;
    if (clock.now() >= deadline) return false;
  }
}
