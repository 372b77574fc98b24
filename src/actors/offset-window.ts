/** The offsets of one partition from the first that is not stored to the last that was read. */
export class OffsetWindow {
  /** In rising order, which a Set keeps. */
  private readonly unstored = new Set<number>();
  private nextOffset = -1;

  /** `offsets` need a result. Every other offset below `nextOffset` needs none. */
  read(offsets: number[], nextOffset: number): void {
    if (nextOffset < this.nextOffset) throw new Error(`offsets went back from ${this.nextOffset} to ${nextOffset}`);
    for (const offset of offsets) this.unstored.add(offset);
    this.nextOffset = nextOffset;
  }

  stored(offset: number): void {
    if (!this.unstored.delete(offset)) throw new Error(`offset ${offset} was stored twice`);
  }

  /** Everything below it is stored. -1 before the first read. */
  get committable(): number {
    return this.unstored.values().next().value ?? this.nextOffset;
  }

  get width(): number {
    return this.nextOffset - this.committable;
  }
}
