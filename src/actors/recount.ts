import type { Result } from "../rows/result.js";
import type { Partition } from "../sources/source.js";

/**
 * Keeps one read of a partition from counting the rows that its earlier reads have counted, as after a reconnect. The rows
 * may come in another order, so it goes by their numbers. Each method gives the part that is to be counted.
 */
export class Recount {
  /** By outcome: how many rows all the reads have counted, and how many of them this read has yet to meet. */
  private readonly counted: Map<string, number>;
  private readonly unmet: Map<string, number>;

  constructor(
    private readonly earlierRows: Partition["earlierRows"],
    earlier: Recount | undefined,
  ) {
    this.counted = new Map(earlierRows && earlier?.counted);
    this.unmet = new Map(this.counted);
  }

  skipped(rows: number): number {
    return this.meet("done", rows);
  }

  filtered(rows: number): number {
    return this.meet("filtered", rows);
  }

  stored(results: Result[]): Result[] {
    if (this.earlierRows === "kept") this.count("done", results.length);
    if (this.earlierRows !== "discarded") return results;
    const failures = results.filter(({ ok }) => !ok);
    const successes = this.meet("ok", results.length - failures.length);
    const newFailures = failures.filter(({ error_kind }) => this.meet(`failed ${error_kind}`, 1) > 0);
    if (successes + newFailures.length === results.length) return results;
    return [...results.filter(({ ok }) => ok).slice(0, successes), ...newFailures];
  }

  private meet(outcome: string, rows: number): number {
    const unmet = this.unmet.get(outcome) ?? 0;
    const known = Math.min(unmet, rows);
    if (known > 0) this.unmet.set(outcome, unmet - known);
    this.count(outcome, rows - known);
    return rows - known;
  }

  private count(outcome: string, rows: number): void {
    this.counted.set(outcome, (this.counted.get(outcome) ?? 0) + rows);
  }
}
