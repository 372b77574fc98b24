import { IdMarks } from "../leftovers/id-marks.js";
import type { Row } from "../rows/row.js";
import type { Task } from "../rows/task.js";
import type { Source } from "../sources/source.js";
import { ONE_ROW, type RowOrder } from "./row-order.js";

/** As much memory as other marks take. */
const MOST_SLOTS = 1 << 21;

/**
 * The order of files: an id's last row decides, in the last file that has one. The files are read ahead to find those
 * rows, since each run would otherwise pay for the earlier rows too.
 */
export async function lastRows(
  source: Source,
  identify: (partition: number, row: Row) => Task,
  signal: AbortSignal,
): Promise<RowOrder> {
  const places = new IdMarks(MOST_SLOTS, 2);
  const files = new Map<string | undefined, number>();
  let hasRepeats = false;
  try {
    for await (const { partition, rows } of source.scan()) {
      signal.throwIfAborted();
      for (const row of rows) {
        const { id, isFiltered } = identify(partition, row);
        if (isFiltered) continue;
        if (!files.has(row.file)) files.set(row.file, files.size);
        hasRepeats ||= places.get(id) !== 0;
        places.set(id, 1, [files.get(row.file) as number, row.offset]);
      }
    }
  } catch (error) {
    places.close();
    throw error;
  }
  if (!hasRepeats) {
    places.close();
    return ONE_ROW;
  }
  return {
    ...ONE_ROW,
    isSuperseded({ id, row }) {
      const [file = 0, offset = 0] = places.numbersOf(id) ?? [];
      return (file - (files.get(row.file) ?? file) || offset - row.offset) > 0;
    },
    close: () => places.close(),
  };
}
