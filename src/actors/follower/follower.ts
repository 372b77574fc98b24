import { randomUUID } from "node:crypto";
import { groupedBy } from "../../core/grouped.js";
import type { Refresher } from "../../refresh/refresher.js";
import { asFollowed } from "../../refresh/state.js";
import type { Result } from "../../rows/result.js";
import {
  type Batching,
  byOffset,
  type Destination,
  givesParquet,
  isLedger,
  type Leader,
  refOf,
  type Sink,
  takesLoads,
  takesParquet,
} from "../../sinks/sink.js";
import { needs } from "../../sinks/stored-versions.js";
import { ExpectedRows, type StoredRef } from "../read-back.js";
import { type PackedRefs, RefPacker, SortedRefs } from "./packed-refs.js";
import { ParquetCopy } from "./parquet-copy.js";

export interface FollowerContext {
  /** Whether the source is read from its start each time, so that an id may have moved since it was stored. */
  rereads: boolean;
  replay?: { revision: number };
  retype?(result: Result): Result;
  refresher?: Refresher | undefined;
}

/** One partition's rows of a batch. They are first tried as Parquet. Those that are left are then expected from a read. */
interface Uncopied {
  packs: PackedRefs[];
  asParquet?: ParquetCopy | undefined;
  expected?: ExpectedRows;
}

/** Results that have been read and packed, and are stored together. */
interface Copies {
  packs: { bytes: number }[];
  bytes: number;
  token: string;
  isSent: boolean;
}

/**
 * Fills a sink from the leading one. Only ids wait in memory, however long the sink's batches take to fill. And since
 * results are read back, both sinks hold the same response even where two workers called the same row.
 */
export class Follower implements Destination<StoredRef, PackedRefs> {
  readonly description: string;
  /** Outlives an outage, so that the next try reads only the rows that are still missing. */
  private batch: { token: string; partitions: Map<number, Uncopied> } | undefined;
  private copies = noCopies();
  private readonly packer = new RefPacker();

  constructor(
    private readonly leader: Leader,
    private readonly sink: Sink,
    readonly batching: Batching,
    private readonly context: FollowerContext,
  ) {
    this.description = sink.description;
  }

  pack(partition: number, rows: StoredRef[]): PackedRefs {
    return this.packer.pack(partition, rows);
  }

  async store(packs: PackedRefs[], token: string): Promise<void> {
    const { leader, batching } = this;
    if (this.batch?.token !== token) {
      const partitions = [...groupedBy(packs, ({ partition }) => partition)];
      this.batch = { token, partitions: new Map(partitions.map(([id, own]) => [id, { packs: own }])) };
    }
    // A token is never used for other results, so copies that may have been sent take no more.
    if (this.copies.isSent) await this.flush();
    for (const [partition, uncopied] of this.batch.partitions) {
      uncopied.expected ??= new ExpectedRows(leader, await this.copyAsParquet(partition, uncopied));
      const { expected } = uncopied;
      const toCopy = this.selector(partition, expected.rows);
      for await (const page of leader.read(partition, expected.wanted)) {
        const results = page.filter((result) => expected.accepts(result.request_id, result));
        await this.add(toCopy(this.context.refresher ? results.map(asFollowed) : results));
        for (const { request_id } of results) expected.found(request_id);
        if (this.copies.bytes >= batching.bytes) await this.flush();
      }
      expected.assertComplete();
      this.batch.partitions.delete(partition);
      // So that no partition's object is cut short for another's sake.
      if (this.copies.bytes >= batching.bytes / 8) await this.flush();
    }
    await this.flush();
  }

  /** Returns the rows that are left. */
  private async copyAsParquet(partition: number, uncopied: Uncopied): Promise<StoredRef[]> {
    const { leader, sink } = this;
    // A refresh gives the followers another revision than the leader has.
    if (!givesParquet(leader) || !takesParquet(sink) || this.context.refresher)
      return new SortedRefs(uncopied.packs).slice();
    uncopied.asParquet ??= new ParquetCopy(leader, sink, partition, uncopied.packs);
    for await (const pack of uncopied.asParquet.packs()) {
      this.hold(pack);
      if (this.copies.bytes >= this.batching.bytes) await this.flush();
    }
    return uncopied.asParquet.left;
  }

  /** Returns a function that picks the results which these rows must copy. */
  private selector(partition: number, rows: StoredRef[]): (results: Result[]) => Result[] {
    if (!this.context.rereads) {
      // Several rows may share an id. Only the row that the result names copies the result.
      const ids = new Map(rows.map(({ id, offset }) => [offset, id]));
      return (results) =>
        results.filter((one) => one.source_partition === partition && ids.get(one.source_offset) === one.request_id);
    }
    if (!takesLoads(this.sink) || !this.sink.usesCurrentOffsets) return (results) => results;
    const offsets = new Map(rows.map(({ id, offset }) => [id, offset]));
    return (results) =>
      results.map((one) => ({
        ...one,
        source_partition: partition,
        source_offset: offsets.get(one.request_id) as number,
      }));
  }

  /** Packs the results that the sink lacks, all or none. */
  private async add(results: Result[]): Promise<void> {
    const { retype, replay } = this.context;
    const packs: Copies["packs"] = [];
    for (const [home, own] of groupedBy(results, ({ source_partition }) => source_partition)) {
      const held = isLedger(this.sink)
        ? await this.sink.storedVersions(home, own.map(refOf).sort(byOffset))
        : undefined;
      const lacking = own.filter((result) => needs(held, result.request_id, result, replay?.revision ?? 0));
      packs.push(this.sink.pack(home, retype ? lacking.map((result) => retype(result)) : lacking));
    }
    for (const pack of packs) this.hold(pack);
  }

  private hold(pack: { bytes: number }): void {
    if (pack.bytes > 0) this.copies.packs.push(pack);
    this.copies.bytes += pack.bytes;
  }

  private async flush(): Promise<void> {
    const { packs, token } = this.copies;
    this.copies.isSent = true;
    if (packs.length > 0) await this.sink.store(packs, token);
    this.copies = noCopies();
  }
}

function noCopies(): Copies {
  return { packs: [], bytes: 0, token: randomUUID(), isSent: false };
}
