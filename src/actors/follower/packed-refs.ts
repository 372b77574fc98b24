// A follower's batch may wait for a minute, with half a million rows. As objects they would be most of the heap.

import { ID_LENGTH } from "../../rows/identify.js";
import type { StoredRef } from "../read-back.js";

/** An offset, a rank and an id. */
const WIDTH = 8 + 8 + ID_LENGTH;
const SLAB_BYTES = 4096 * WIDTH;

export interface PackedRefs {
  partition: number;
  isEarlier: boolean;
  /** Shared by the packs that were made one after another. */
  slab: Buffer;
  start: number;
  rows: number;
  /** The results themselves are in the leader. */
  bytes: 0;
}

export class RefPacker {
  private slab = Buffer.alloc(0);
  private end = 0;

  pack(partition: number, rows: StoredRef[]): PackedRefs {
    if (this.end + WIDTH * rows.length > this.slab.length)
      [this.slab, this.end] = [Buffer.allocUnsafeSlow(Math.max(SLAB_BYTES, WIDTH * rows.length)), 0];
    const { slab, end: start } = this;
    for (const { id, offset, rank } of rows) {
      slab.writeDoubleLE(offset, this.end);
      slab.writeDoubleLE(rank, this.end + 8);
      slab.write(id, this.end + 16, ID_LENGTH, "latin1");
      this.end += WIDTH;
    }
    const isEarlier = rows.some((row) => row.isEarlier);
    return { partition, isEarlier, slab, start, rows: rows.length, bytes: 0 };
  }
}

/** The rows of one partition's packs, in the order of their offsets. */
export class SortedRefs {
  /** These two have an entry for each row, in the order of the packs: the number of its pack, and its place in the slab. */
  private readonly packNumbers: Uint32Array;
  private readonly places: Uint32Array;
  private readonly order: Uint32Array;

  constructor(private readonly packs: PackedRefs[]) {
    const count = packs.reduce((sum, { rows }) => sum + rows, 0);
    const offsets = new Float64Array(count);
    [this.packNumbers, this.places] = [new Uint32Array(count), new Uint32Array(count)];
    let row = 0;
    for (const [number, { slab, start, rows }] of packs.entries()) {
      for (let place = start; place < start + rows * WIDTH; place += WIDTH, row++) {
        offsets[row] = slab.readDoubleLE(place);
        this.packNumbers[row] = number;
        this.places[row] = place;
      }
    }
    this.order = new Uint32Array(count)
      .map((_, at) => at)
      .sort((a, b) => (offsets[a] as number) - (offsets[b] as number));
  }

  get length(): number {
    return this.order.length;
  }

  slice(start = 0, end = this.length): StoredRef[] {
    return Array.from(this.order.subarray(start, end), (row) => {
      const { slab } = this.packs[this.packNumbers[row] as number] as PackedRefs;
      const place = this.places[row] as number;
      return {
        id: slab.toString("latin1", place + 16, place + WIDTH),
        offset: slab.readDoubleLE(place),
        rank: slab.readDoubleLE(place + 8),
      };
    });
  }
}
