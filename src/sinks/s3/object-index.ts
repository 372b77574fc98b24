import { ParquetFile } from "../../formats/parquet/read.js";
import type { RowFile } from "../../formats/row-file.js";
import { ID_LENGTH } from "../../rows/identify.js";
import type { RowRef } from "../sink.js";
import { rankOf, type Version } from "../stored-versions.js";

const COLUMNS = ["request_id", "source_offset", "ok", "revision"];

/** An object's rows in the order of their offsets. */
export interface Index {
  offsets: Float64Array;
  ranks: Float64Array;
  /** All request ids, concatenated. */
  ids: Buffer;
}

export function idAt({ ids }: Index, at: number): string {
  return ids.toString("latin1", at * ID_LENGTH, (at + 1) * ID_LENGTH);
}

export function indexOfRows(rows: (RowRef & Version)[]): Index {
  return {
    offsets: Float64Array.from(rows.map(({ offset }) => offset)),
    ranks: Float64Array.from(rows.map(rankOf)),
    ids: Buffer.from(rows.map(({ id }) => id).join(""), "latin1"),
  };
}

export function joinIndexes(indexes: Index[]): Index {
  const count = indexes.reduce((sum, { offsets }) => sum + offsets.length, 0);
  const [offsets, ranks] = [new Float64Array(count), new Float64Array(count)];
  let at = 0;
  for (const index of indexes) {
    offsets.set(index.offsets, at);
    ranks.set(index.ranks, at);
    at += index.offsets.length;
  }
  return { offsets, ranks, ids: Buffer.concat(indexes.map(({ ids }) => ids)) };
}

export async function readIndex(file: RowFile): Promise<Index> {
  const parts: Index[] = [];
  if (file instanceof ParquetFile) {
    for await (const [ids = [], offsets = [], oks = [], revisions = []] of file.columns(COLUMNS))
      parts.push({
        offsets: Float64Array.from(offsets.map(Number)),
        ranks: Float64Array.from(oks.map((ok, at) => rankOf({ ok: !!ok, revision: Number(revisions[at]) }))),
        ids: Buffer.from(ids.join(""), "latin1"),
      });
  } else {
    for await (const { texts } of file.rows(COLUMNS)) {
      const rows = texts.map((text) => JSON.parse(text));
      parts.push(indexOfRows(rows.map((row) => ({ ...row, id: row.request_id, offset: row.source_offset }))));
    }
  }
  return joinIndexes(parts);
}
