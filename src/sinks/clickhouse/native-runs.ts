const KEPT_BYTES = 1 << 20;

/** Some rows, column by column. A column is one run of bytes or several: its nulls, where its lists end, its values. */
export interface Packed {
  /** Off the heap, where the collector does not move it. */
  content: Buffer;
  /** Where each run begins, and where the last ends. */
  edges: number[];
}

/** Writes runs of bytes, one after another. */
export class Runs {
  private buffer = Buffer.allocUnsafeSlow(KEPT_BYTES);
  private edges = [0];
  private length = 0;
  /** Changes when a run is added. */
  view = new DataView(this.buffer.buffer);
  /** The numbers of the runs that `ends` has written. */
  readonly ofEnds = new Set<number>();

  get count(): number {
    return this.edges.length - 1;
  }

  /** Adds a run for the caller to fill, and says where it begins. */
  zeros(size: number): number {
    const start = this.reserve(size);
    this.buffer.fill(0, start, start + size);
    this.close(start + size);
    return start;
  }

  /** How many members all lists have, up to each. */
  ends(counts: number[]): void {
    this.ofEnds.add(this.count);
    const start = this.zeros(8 * counts.length);
    for (let at = 0; at < counts.length; at++) this.view.setUint32(start + 8 * at, counts[at] as number, true);
  }

  /**
   * Each after its size, as a varint. Writing them as one text takes a third of the time, so the sizes are padded to one
   * width, and filled into the gaps afterwards.
   */
  texts(texts: string[]): void {
    let longest = 0;
    for (const text of texts) longest = Math.max(longest, text.length);
    let width = 1;
    while (3 * longest >= 128 ** width) width++;
    const joined = texts.join(" ".repeat(width));
    let at = this.reserve(width + (joined.length > KEPT_BYTES ? Buffer.byteLength(joined) : 3 * joined.length));
    const { buffer } = this;
    const isAscii = buffer.write(joined, at + width) === joined.length;
    for (const text of texts) {
      const size = isAscii ? text.length : Buffer.byteLength(text);
      let rest = size;
      for (let left = width; left > 0; left--, rest >>>= 7) buffer[at++] = left > 1 ? rest | 0x80 : rest;
      at += size;
    }
    this.close(at);
  }

  copy(): Packed {
    return { content: Buffer.from(this.buffer.subarray(0, this.length)), edges: this.edges };
  }

  clear(): void {
    [this.edges, this.length] = [[0], 0];
    if (this.buffer.length > 4 * KEPT_BYTES) this.resize(KEPT_BYTES);
  }

  private close(end: number): void {
    this.edges.push(end);
    this.length = end;
  }

  private reserve(size: number): number {
    if (this.length + size > this.buffer.length) this.resize(2 * this.length + size);
    return this.length;
  }

  private resize(size: number): void {
    const buffer = Buffer.allocUnsafeSlow(size);
    this.buffer.copy(buffer, 0, 0, this.length);
    this.buffer = buffer;
    this.view = new DataView(buffer.buffer);
  }
}
