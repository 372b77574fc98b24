import { byOffset, type ParquetGiver, type ParquetPack, type ParquetTaker } from "../../sinks/sink.js";
import type { StoredRef } from "../read-back.js";
import { type PackedRefs, SortedRefs } from "./packed-refs.js";

/** A page becomes one row group. */
const PAGE_ROWS = 20_000;

/**
 * Moves one partition's results from the leader to a follower as Parquet, so that the worker does not decode them. A page
 * is taken only if each of its results is one that was asked for. Every row that no page holds is left for a plain read.
 */
export class ParquetCopy {
  private readonly rows: SortedRefs;
  private readonly missed: StoredRef[];
  /** How many of `rows` are in a page, or among the missed. */
  private tried = 0;

  constructor(
    private readonly leader: ParquetGiver,
    private readonly sink: ParquetTaker,
    private readonly partition: number,
    packs: PackedRefs[],
  ) {
    this.rows = new SortedRefs(packs.filter(({ isEarlier }) => !isEarlier));
    this.missed = new SortedRefs(packs.filter(({ isEarlier }) => isEarlier)).slice();
  }

  /** After `packs` has ended. Offsets rise. */
  get left(): StoredRef[] {
    return this.missed.concat(this.rows.slice(this.tried)).sort(byOffset);
  }

  /** After an outage, another call goes on with the next page. */
  async *packs(): AsyncGenerator<{ bytes: number }> {
    const { leader, sink, partition } = this;
    while (this.tried < this.rows.length) {
      const asked = this.rows.slice(this.tried, this.tried + PAGE_ROWS);
      let done = 0;
      for await (const { rows, bytes } of leader.readParquet(partition, asked)) {
        const page = await sink.packParquet(partition, bytes);
        const lacking = page && rowsNotIn(page, asked.slice(done, done + rows));
        if (!page || !lacking) return;
        done += rows;
        this.tried += rows;
        for (const row of lacking) this.missed.push(row);
        if (page.offsets.length > 0) yield page.pack;
      }
      if (done < asked.length) return;
    }
  }
}

/** Undefined if the page has another row than these, or a result that a later one has replaced. */
function rowsNotIn({ offsets, ranks, idAt }: ParquetPack, rows: StoredRef[]): StoredRef[] | undefined {
  let next = 0;
  const lacking = rows.filter(({ id, offset, rank }) => {
    const isNext = offsets[next] === offset && (ranks[next] as number) >= rank && idAt(next) === id;
    if (isNext) next++;
    return !isNext;
  });
  return next === offsets.length ? lacking : undefined;
}
