// Decides from which mark a load goes on. Every sink must have all the rows up to that mark.

import { UsageError } from "../../../core/errors.js";
import type { LoadHistory, Mark, Standing } from "../../mark.js";
import { fingerprintOf } from "../fingerprint.js";
import type { LoadJournal, PlannedLoad } from "../journal.js";
import type { DatabaseOptions } from "../options.js";

export interface Scope {
  /** A fingerprint of the settings that choose the rows. */
  settings: string;
  /** The kind of the column's values. Undefined until the table is open. */
  kind?: string;
}

type Choosing = DatabaseOptions & { address: { database?: string | undefined; schema?: string | undefined } };

/** The host is left out, since a failover changes no row. */
export function settingsOf(
  { address, table, query, where, incremental, split }: Choosing,
  history: LoadHistory,
): string {
  const bounds = (split?.lower ?? split?.upper) === undefined ? [] : [split?.column, split?.lower, split?.upper];
  const sql = [query, where].map((text) => text?.replace(/('[^']*')|\s+/g, (_, quoted) => quoted ?? " "));
  const column = incremental?.column.toLowerCase();
  return fingerprintOf([address.database, address.schema, table, sql, column, bounds, history.selection]);
}

/** The journal's mark counts only where no sink keeps one. */
export function standingOf(scope: Scope, { keepers, others }: LoadHistory, journal: LoadJournal): Standing {
  const own = journal.isFinished ? journal.load?.mark : journal.load?.since;
  const holders = keepers.length > 0 ? keepers : [{ description: "the data folder", mark: own }];
  // A data folder with no mark may just as well be lost.
  const isFirst = !own && keepers.length > 0 && keepers.every(({ mark }) => !mark);
  let oldest: Mark | undefined;
  for (const { description, mark } of holders) {
    if (!mark) return { why: `${description} has no mark`, isFirst };
    if (mark.scope !== scope.settings) return { why: "the settings that choose the rows have changed" };
    if (scope.kind && mark.kind !== scope.kind) return { why: `the type of ${mark.column} has changed` };
    if (!oldest || mark.startedAt < oldest.startedAt) oldest = mark;
  }
  const mark = oldest as Mark;
  // Filling a lost local ledger would pay again for rows that the other sinks hold.
  const fresh = others.find(({ id, isLocal }) => !mark.sinks.includes(id) && !(isLocal && keepers.length > 0));
  return fresh ? { why: `${fresh.description} lacks the earlier loads` } : { mark };
}

/** Whether a load that has begun still starts where each sink stands, unless that sink has published it. */
export function canGoOn(
  { mark, since }: PlannedLoad,
  scope: Scope,
  history: LoadHistory,
  journal: LoadJournal,
): boolean {
  const waiting = history.keepers.filter((keeper) => keeper.mark?.id !== mark?.id);
  if (!mark || (waiting.length === 0 && journal.isFinished)) return true;
  if (mark.scope !== scope.settings || history.others.some(({ id }) => !mark.sinks.includes(id))) return false;
  if (waiting.length === 0) return true;
  return standingOf(scope, { ...history, keepers: waiting }, journal).mark?.id === since?.id;
}

/** Throws if a sink that appends holds rows which the load would bring again. */
export function refuseRepeats({ mark, why }: Standing, { keepers }: LoadHistory, journal: LoadJournal): void {
  const ahead = keepers.find((keeper) => keeper.appends && keeper.mark && keeper.mark.id !== mark?.id);
  if (!ahead?.mark) return;
  if (!journal.isFinished && journal.load?.mark?.id === ahead.mark.id)
    throw new UsageError(
      `the load ${ahead.mark.load} is published in ${ahead.description}, but not in every sink. Finish it first, with --load ${ahead.mark.load}.`,
    );
  const reading = why ? `${why}, so this load would read every row` : "another sink lacks the latest load";
  throw new UsageError(
    `${reading}, and ${ahead.description} would get its rows a second time. Use merge_upsert, undo the change, or start again with "rowcall reset".`,
  );
}
