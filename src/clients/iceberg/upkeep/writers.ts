// Who has written a table's rows. `rowcall reset` asks, and the answer must outlive the snapshots that show it.

import { MAIN, type Metadata, type Snapshot } from "../metadata.js";
import { historyOf } from "./retention.js";

const PROPERTY = "rowcall-writers";
const FORMAT = 1;

interface StoredWriters {
  format: number;
  /** The id of the oldest snapshot that main has kept. */
  before: string;
  writers: string[];
}

/** The pipelines whose commits have led to main's rows, with "" for any other writer. Undefined if that is lost. */
export function writersOf(table: Metadata): string[] | undefined {
  return writersIn(table, historyOf(table, MAIN));
}

/** The properties that keep `writersOf` true when these snapshots are removed. */
export function writersProperties(table: Metadata, removed: Snapshot[]): Record<string, string> {
  const history = historyOf(table, MAIN);
  const end = history.findIndex((snapshot) => removed.includes(snapshot));
  const writers = end > 0 && writersIn(table, history.slice(end));
  if (!writers) return {};
  const stored: StoredWriters = { format: FORMAT, before: `${history[end - 1]?.["snapshot-id"]}`, writers };
  return { [PROPERTY]: JSON.stringify(stored) };
}

function writersIn(table: Metadata, history: Snapshot[]): string[] | undefined {
  const earlier = writersBefore(table, history.at(-1));
  const changes = history.filter(({ summary }) => summary?.operation !== "replace");
  return earlier && [...new Set([...earlier, ...changes.map(({ summary }) => summary?.["rowcall.pipeline"] ?? "")])];
}

function writersBefore(table: Metadata, first: Snapshot | undefined): string[] | undefined {
  if (!first) return [];
  const stored = JSON.parse(table.properties?.[PROPERTY] ?? "{}") as StoredWriters;
  if (stored.format === FORMAT && stored.before === `${first["snapshot-id"]}`) return stored.writers;
  // Some engines clear a snapshot's parent when that expires, so the first must have added all that it holds.
  const { operation, "total-data-files": total, "added-data-files": added = "0" } = first.summary ?? {};
  return operation !== "replace" && total === added ? [] : undefined;
}
