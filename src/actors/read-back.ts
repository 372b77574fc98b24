import { unlessAborted } from "../core/abort.js";
import type { Clock } from "../core/clock.js";
import { FatalError, OutageError } from "../core/errors.js";
import type { Outages } from "../core/outage.js";
import type { Result } from "../rows/result.js";
import { byOffset, type Leader, type RowRef } from "../sinks/sink.js";
import { rankOf, type Version } from "../sinks/stored-versions.js";

// Whatever is read back from the leading sink is checked against what is known to be there. A short answer is an outage.

/** A result may be deleted on purpose, so after this long its absence is not taken for lag. */
const MAX_LAG_MS = 60_000;
/** With backoff, this many reads take about MAX_LAG_MS. */
const MAX_SHORT_READS = 40;
const WITNESS_ROWS = 8;

/** A row that the leading sink is known to hold, with a result of this rank or a higher one. */
export interface StoredRef extends RowRef {
  rank: number;
  /** This run did not store the result, so an earlier config may have chosen its columns. */
  isEarlier?: true;
}

export function storedRefOf(result: Result): StoredRef {
  return { id: result.request_id, offset: result.source_offset, rank: rankOf(result) };
}

/** Rows of one partition that a read must bring. */
export class ExpectedRows {
  /** By id, the highest rank that is expected. */
  private readonly missing = new Map<string, number>();
  private readonly count: number;
  private shortReads = 0;

  /** Offsets rise. */
  constructor(
    private readonly leader: Leader,
    readonly rows: StoredRef[],
  ) {
    for (const { id, rank } of rows) this.missing.set(id, Math.max(rank, this.missing.get(id) ?? 0));
    this.count = this.missing.size;
  }

  /** One row for each id that has not been found. */
  get wanted(): RowRef[] {
    const ids = new Set(this.missing.keys());
    return this.rows.filter(({ id }) => ids.delete(id));
  }

  /** A lagging read can bring a result that a later one has replaced. */
  accepts(id: string, version: Version): boolean {
    const rank = this.missing.get(id);
    return rank !== undefined && (!this.leader.readsMayLag || rankOf(version) >= rank);
  }

  found(id: string): void {
    this.missing.delete(id);
  }

  get isUntouched(): boolean {
    return this.missing.size === this.count;
  }

  assertComplete(): void {
    if (this.missing.size === 0) return;
    const { description, expiresResults, retentionMs } = this.leader;
    const problem = `${description} does not show ${this.missing.size} of ${this.count} results that it has stored`;
    if (!expiresResults || ++this.shortReads < MAX_SHORT_READS)
      throw new OutageError(`${problem}. A replica may be behind. If the results were deleted, restart the run.`);
    throw new FatalError(
      `${problem}, such as that of offset ${this.wanted[0]?.offset}. The table's TTL has probably removed them before ` +
        `the other sinks got them. ${retentionMs ? "Run again, which calls those rows again" : "Base the TTL on fetched_at, so that it keeps new results of old events, and run again"}.`,
    );
  }
}

/**
 * Lets a worker wait until reads of the leading sink show what the worker has stored. Inserts appear whole and in order,
 * so the latest rows stand for all. One row is no proof, since another worker may have stored that row too.
 */
export class OwnWrites {
  private unseen: { partition: number; rows: StoredRef[]; at: number } | undefined;

  constructor(
    private readonly leader: Leader,
    private readonly outages: Outages,
    private readonly clock: Clock,
    /** The leading sink finds a row in any partition. */
    private readonly findsById: boolean,
  ) {}

  static witnessesOf(results: Result[]): StoredRef[] {
    return results.slice(-WITNESS_ROWS).map(storedRefOf);
  }

  stored(partition: number, rows: StoredRef[]): void {
    const { unseen } = this;
    const at = this.clock.now();
    const isRecent = unseen && at - unseen.at < MAX_LAG_MS;
    const goesOn = isRecent && !this.mayLoseRows && (this.findsById || unseen.partition === partition);
    this.unseen = { partition, rows: goesOn ? unseen.rows.concat(rows).slice(-WITNESS_ROWS) : rows, at };
  }

  /** The wait is limited where a stale read costs only repeated calls, and where results expire. */
  async visible(signal: AbortSignal, wait: "limited" | "unlimited"): Promise<void> {
    const { leader, outages, clock, unseen } = this;
    const isRecent = (): boolean => !!unseen && clock.now() - unseen.at < MAX_LAG_MS;
    if (!unseen || !isRecent()) return;
    const rows = unseen.rows.toSorted(byOffset);
    await outages.waitOut(signal, async () => {
      const expected = new ExpectedRows(leader, rows);
      const held = await unlessAborted(leader.storedVersions(unseen.partition, rows), signal);
      for (const [id, stored] of held) if (expected.accepts(id, stored)) expected.found(id);
      if (!expected.isUntouched && (this.mayLoseRows || !isRecent())) return;
      if (isRecent() || (wait === "unlimited" && !leader.expiresResults)) expected.assertComplete();
    });
    if (this.unseen === unseen) this.unseen = undefined;
  }

  /** A TTL on event time may remove some rows of an insert at once. */
  private get mayLoseRows(): boolean {
    return !!this.leader.expiresResults && !this.leader.retentionMs;
  }
}
