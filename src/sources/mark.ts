// An incremental source reads only the rows that have changed since its mark. The sinks that can keep a mark do so, and
// otherwise the data folder does. plan/marks.ts fetches the marks, and sources/database/incremental uses them.

import { UsageError } from "../core/errors.js";

export const MARK_FORMAT = 1;

/** How far a published load has read. This is a stored format. */
export interface Mark {
  format: number;
  id: string;
  load: string;
  startedAt: number;
  /** A fingerprint of the settings that choose the rows. */
  scope: string;
  /** The sinks that got the load and keep no mark, by their `id`. */
  sinks: string[];
  column: string;
  /** The kind of the column's values. */
  kind: string;
  /** The column's greatest value that is not in the future. Undefined while no row has one. */
  value?: string | undefined;
  /** The next load reads from here: `value` less the overlap. */
  from?: string | undefined;
  /** Digests of the loaded rows that the next load will meet again. Undefined if there were too many, or they are lost. */
  seen?: string | undefined;
  /** A fingerprint of each column that went into those digests. */
  columns: string[];
}

/** A sink's place for a pipeline's mark. The mark itself is written by the commit that publishes its load. */
export interface MarkStore {
  read(): Promise<Mark | undefined>;
  /** Stores the parts that are too large for a commit, and gives what the commit must carry. */
  stage(mark: Mark): Promise<Mark>;
  close(): Promise<unknown>;
}

/** What a pipeline's sinks know of its earlier loads. */
export interface LoadHistory {
  /** The sinks that keep a mark. One that `appends` would store a row twice if it got the row twice. */
  keepers: { description: string; mark: Mark | undefined; appends: boolean }[];
  /** The other sinks, if they are open. `id` changes when one is made anew. One that `isLocal` goes with the data folder. */
  others: { description: string; id: string; isLocal: boolean }[];
  /** Changes with the pipeline's own settings that decide which rows are stored. */
  selection: string | undefined;
}

/** The mark from which the next load goes on, or else why it reads every row. */
export interface Standing {
  mark?: Mark;
  why?: string;
  /** The sinks show that no load has been published. */
  isFirst?: boolean;
}

export function checkedMark(mark: Mark, place: string): Mark {
  if (mark.format <= MARK_FORMAT) return mark;
  throw new UsageError(`the mark in ${place} has format ${mark.format}. Upgrade rowcall.`);
}
