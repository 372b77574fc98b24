import { waitFor } from "../core/abort.js";
import type { Lease, Partition, RowBatch } from "./source.js";

/** Reads a partition from its start. */
export type Batches = (signal: AbortSignal, wantedRows?: () => number) => AsyncIterable<RowBatch>;

/**
 * Runs a partition that has an end and keeps no offsets, so that it is read from its start every time. Resolves when
 * all its rows are stored, or on `stop`, and says which.
 */
export async function runToEnd(
  where: Pick<Partition, "id" | "lane" | "isQuick" | "origin" | "earlierRows">,
  batches: Batches,
  lease: (partition: Partition) => Lease,
  stop: AbortSignal,
): Promise<boolean> {
  let leased: Lease | undefined;
  let isStored = false;
  await waitFor(stop, (resolve) => {
    let endOffset: number | undefined;
    async function* read(signal: AbortSignal, wantedRows?: () => number): AsyncGenerator<RowBatch> {
      let nextOffset = 0;
      endOffset = undefined;
      for await (const batch of batches(signal, wantedRows)) {
        nextOffset = batch.nextOffset;
        yield batch;
      }
      // The end has an offset of its own, so that it is committed even when every row before it already is.
      endOffset = nextOffset + 1;
      yield { rows: [], nextOffset: endOffset, remaining: 0, last: true };
    }
    const commit = async (offset: number): Promise<void> => {
      isStored = offset === endOffset;
      if (isStored) resolve();
    };
    leased = lease({ earlierRows: "kept", ...where, read, commit });
    return undefined;
  }).catch((error) => {
    if (!stop.aborted) throw error;
  });
  await leased?.release();
  return isStored;
}
