import { unlessAborted } from "../core/abort.js";
import type { Outages } from "../core/outage.js";
import type { Task } from "../core/task.js";
import type { Sink } from "../sinks/sink.js";

export interface LedgerContext {
  sink: Sink;
  outages: Outages;
  /** With `id`, the ids that some partition of this worker has taken on and not yet stored. */
  claims: Set<string> | undefined;
}

/** One partition's view of which rows are done, for as long as one actor runs it. */
export class Ledger {
  private highestOffset: number | undefined;
  /** Ids by the offset of the row that claimed them. */
  private readonly claimed = new Map<number, string>();

  constructor(
    private readonly partition: number,
    private readonly context: LedgerContext,
  ) {}

  /** The tasks that have no result, and that no other row with the same id is about to give one. */
  async undone(tasks: Task[], signal: AbortSignal): Promise<Task[]> {
    const { sink, outages, claims } = this.context;
    const { partition } = this;
    const ask = <T>(question: () => Promise<T>): Promise<T> =>
      outages.outlast(signal, () => unlessAborted(question(), signal));
    // Claiming comes before asking, and a claim ends after storing, so no id slips between the two.
    const candidates = claims
      ? tasks.filter(({ id, row }) => !claims.has(id) && claims.add(id) && this.claimed.set(row.offset, id))
      : tasks;
    const firstOffset = candidates[0]?.row.offset;
    const lastOffset = candidates.at(-1)?.row.offset;
    if (firstOffset === undefined || lastOffset === undefined) return [];
    if (!claims) {
      this.highestOffset ??= await ask(() => sink.highestOffset(partition));
      if (firstOffset > this.highestOffset) return candidates;
    }

    const ids = candidates.map(({ id }) => id);
    const stored = await ask(() => sink.storedIds({ partition, firstOffset, lastOffset, ids }));
    for (const { id, row } of candidates) if (stored.has(id)) this.release(row.offset);
    return candidates.filter(({ id }) => !stored.has(id));
  }

  release(offset: number): void {
    const id = this.claimed.get(offset);
    if (id === undefined) return;
    this.claimed.delete(offset);
    this.context.claims?.delete(id);
  }

  releaseAll(): void {
    for (const offset of this.claimed.keys()) this.release(offset);
  }
}
