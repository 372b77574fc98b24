import { hash } from "node:crypto";
import type { Cell } from "../dialect.js";

const BYTES = 8;

/** Marks keep these digests, so what goes into one is part of the stored format. */
export function digestOf(cells: Cell[], indexes: number[]): bigint {
  const text = JSON.stringify(indexes.map((at) => cells[at] ?? null));
  return BigInt(`0x${hash("sha256", text).slice(0, 2 * BYTES)}`);
}

/** The digests of some rows, sorted. Equal rows each have an entry. */
export class Digests {
  private constructor(private readonly bytes: Buffer) {}

  static of(digests: bigint[]): Digests {
    const bytes = Buffer.alloc(digests.length * BYTES);
    for (const [at, digest] of BigUint64Array.from(digests).sort().entries())
      bytes.writeBigUInt64BE(digest, at * BYTES);
    return new Digests(bytes);
  }

  static parse(text: string): Digests {
    return new Digests(Buffer.from(text, "base64"));
  }

  toString(): string {
    return this.bytes.toString("base64");
  }

  /** Gives a function that says whether a digest is among these. Each entry answers only once. */
  matcher(): (digest: bigint) => boolean {
    const size = Math.floor(this.bytes.length / BYTES);
    const entry = (at: number): bigint => this.bytes.readBigUInt64BE(at * BYTES);
    const used = new Uint32Array(size);
    return (digest) => {
      let [first, end] = [0, size];
      while (first < end) {
        const middle = (first + end) >>> 1;
        if (entry(middle) < digest) first = middle + 1;
        else end = middle;
      }
      const next = first + (used[first] ?? 0);
      if (next >= size || entry(next) !== digest) return false;
      used[first] = next - first + 1;
      return true;
    };
  }
}
