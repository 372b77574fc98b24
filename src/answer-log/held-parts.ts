import type { Part } from "./segment.js";

/** The parts that one partition's actor has written to, and whose rows are not all stored. */
export class HeldParts {
  /** A partition's results are stored in the order in which they finish, so a part of results waits only for its latest. */
  private results: { part: Part; latest: number }[] = [];
  /** A row may take hours after an earlier answer, so each such row holds its parts, by its offset. */
  private readonly answers = new Map<number, Part[]>();

  addResult(part: Part, offset: number): void {
    const last = this.results[this.results.length - 1];
    if (last?.part === part) {
      last.latest = offset;
    } else {
      part.holds++;
      this.results.push({ part, latest: offset });
    }
  }

  addAnswer(part: Part, offset: number): void {
    const parts = this.answers.get(offset) ?? [];
    if (parts.at(-1) === part) return;
    part.holds++;
    parts.push(part);
    this.answers.set(offset, parts);
  }

  /** These rows are stored for good. */
  stored(offsets: number[]): void {
    this.releaseResults(({ latest }) => offsets.includes(latest));
    if (this.answers.size > 0) for (const offset of offsets) this.releaseAnswers(offset);
  }

  /** Every row below this offset is stored for good. */
  committed(offset: number): void {
    this.releaseResults(({ part }) => part.lastOffset < offset);
    for (const held of this.answers.keys()) if (held < offset) this.releaseAnswers(held);
  }

  /** Leaves the parts to the partition's next owner. */
  handOver(): void {
    for (const part of [...this.results.map((one) => one.part), ...[...this.answers.values()].flat()]) {
      part.holds = 0;
      part.isInherited = part.segment.isShared = true;
    }
    this.results = [];
    this.answers.clear();
  }

  private releaseResults(isStored: (held: HeldParts["results"][number]) => boolean): void {
    // A part that still grows never gets its latest result stored, so any store ends its segment.
    for (const held of this.results) {
      held.part.segment.hasStored = true;
      if (isStored(held)) held.part.holds--;
    }
    this.results = this.results.filter(({ part }) => part.holds > 0);
  }

  private releaseAnswers(offset: number): void {
    for (const part of this.answers.get(offset) ?? []) {
      part.holds--;
      part.segment.hasStored = true;
    }
    this.answers.delete(offset);
  }
}
