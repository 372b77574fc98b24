import { closeSync, ftruncateSync, readSync, writeSync } from "node:fs";
import { tmpdir } from "node:os";
import { FatalError, messageOf } from "../../../core/errors.js";
import { openUnnamedFile } from "../../../core/files/unnamed-file.js";

/** Up to this many bytes stay in memory, so a small commit needs no file. */
const MEMORY_BYTES = 8 << 20;

/** Bytes that wait in a temporary file, which not even a kill leaves behind. */
export class Spill {
  length = 0;
  private tail = Buffer.allocUnsafe(0);
  /** How many of the bytes are in the file. The rest are in `tail`. */
  private written = 0;
  private descriptor: number | undefined;

  /** Returns where the bytes begin. */
  append(bytes: Buffer): number {
    const start = this.length;
    if (start - this.written + bytes.length > MEMORY_BYTES) this.write(this.tail.subarray(0, start - this.written));
    if (bytes.length > MEMORY_BYTES) this.write(bytes);
    else {
      if (this.tail.length === 0) this.tail = Buffer.allocUnsafe(MEMORY_BYTES);
      bytes.copy(this.tail, start - this.written);
    }
    this.length += bytes.length;
    return start;
  }

  /** Reads what one call has appended. */
  read(start: number, length: number): Buffer {
    const bytes = Buffer.allocUnsafe(length);
    if (start >= this.written) this.tail.copy(bytes, 0, start - this.written);
    else for (let at = 0; at < length; ) at += this.use((file) => readSync(file, bytes, at, length - at, start + at));
    return bytes;
  }

  clear(): void {
    if (this.written > 0) this.use((file) => ftruncateSync(file));
    this.length = this.written = 0;
  }

  close(): void {
    if (this.descriptor !== undefined) closeSync(this.descriptor);
    this.descriptor = undefined;
  }

  private write(bytes: Buffer): void {
    for (let at = 0; at < bytes.length; )
      at += this.use((file) => writeSync(file, bytes, at, bytes.length - at, this.written + at));
    this.written += bytes.length;
  }

  private use<T>(work: (descriptor: number) => T): T {
    try {
      this.descriptor ??= openUnnamedFile();
      return work(this.descriptor);
    } catch (error) {
      throw new FatalError(
        `cannot sort rows into partitions in ${tmpdir()}: ${messageOf(error)}. Set TMPDIR to a folder with room, and run again.`,
      );
    }
  }
}
