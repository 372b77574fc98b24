import * as fs from "node:fs";
import { dirname, join } from "node:path";
import { codeOf } from "../core/errors.js";

export interface OpenFile {
  append(bytes: Uint8Array): void;
  isDeleted(): boolean;
  close(): void;
}

/** Where the log's files are. The simulation has one in memory. Any method may throw. */
export interface LogFolder {
  readonly path: string;
  names(): string[];
  stat(name: string): { bytes: number; changedAt: number };
  read(name: string, start: number, length: number): Buffer;
  create(name: string): OpenFile;
  /** Does nothing where there is no such file. */
  remove(name: string): void;
  removeIfEmpty(): void;
}

/** Writes are synchronous and have no fsync. The system holds what was written, so it outlives a killed process. */
export function folderOnDisk(path: string): LogFolder {
  const opened = (name: string): number => fs.openSync(join(path, name), "a", 0o600);
  return {
    path,
    names: () =>
      fs.existsSync(path)
        ? fs.readdirSync(path, { withFileTypes: true }).flatMap((entry) => (entry.isFile() ? entry.name : []))
        : [],
    stat(name) {
      const { size, mtimeMs } = fs.statSync(join(path, name));
      return { bytes: size, changedAt: mtimeMs };
    },
    read(name, start, length) {
      const [file, bytes] = [fs.openSync(join(path, name), "r"), Buffer.allocUnsafe(length)];
      try {
        return bytes.subarray(0, fs.readSync(file, bytes, 0, length, start));
      } finally {
        fs.closeSync(file);
      }
    },
    create(name) {
      let file: number;
      try {
        file = opened(name);
      } catch (error) {
        if (codeOf(error) !== "ENOENT") throw error;
        fs.mkdirSync(dirname(path), { recursive: true });
        fs.mkdirSync(path, { recursive: true, mode: 0o700 });
        file = opened(name);
      }
      return {
        append(bytes) {
          for (let at = 0; at < bytes.length; ) at += fs.writeSync(file, bytes, at, bytes.length - at);
        },
        isDeleted: () => fs.fstatSync(file).nlink === 0,
        close: () => fs.closeSync(file),
      };
    },
    remove: (name) => fs.rmSync(join(path, name), { force: true }),
    removeIfEmpty() {
      if (fs.existsSync(path) && fs.readdirSync(path).length === 0) fs.rmdirSync(path);
    },
  };
}
