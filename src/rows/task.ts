// One row's way from a source to a result: row.ts → identify.ts → typing.ts → caller.ts → result-draft.ts → result.ts.
// Expressions add prepare.ts inside identify.ts, and computed-columns.ts at the end.
// Nothing here knows where rows come from or where results go.

import type { RowError } from "../core/errors.js";
import type { JsonObject } from "../core/json.js";
import { type Row, readableFields } from "./row.js";

/** A row with its identity, on its way to a result. */
export interface Task {
  id: string;
  partition: number;
  row: Row;
  /** In a replay, and under `refresh`: the revision of its result. */
  revision?: number;
  /** Under `refresh`, --force or --outdated: the Idempotency-Key, which stands for the id. */
  key?: string;
  /** In a refresh: no answer will do whose call began before this time of the run's clock. */
  freshSince?: number;
  /** In a replay of failures: the row failed only in a column, so its stored response may do. */
  hasAnswer?: boolean;
  /** Under `order: key`, tasks that share it run one after another. */
  orderKey?: string;
  /** Why the row will fail without a call. */
  refusal?: RowError;
  /** Its fields, where they have been read ahead. They include the computed ones. */
  fields?: JsonObject;
  /** The values of the config's `fields`. */
  computed?: JsonObject;
  /** What expressions read as `record`. */
  record?: JsonObject;
  /** The parts that `record` has. */
  kept?: string[];
  /** For a row from a result: a part of `record` that its request depends on, and that the result did not keep. */
  unkept?: string;
  /** `where` leaves the row out. */
  isFiltered?: boolean;
  /** What the source's schema makes of the row. */
  columns?: JsonObject;
}

const READ_AHEAD_LENGTH = 1000;

/** Parsing small rows one after another takes a third of the time that it takes between calls. */
export function readAhead(task: Task): void {
  if (!task.fields && task.row.text.length <= READ_AHEAD_LENGTH) task.fields = readableFields(task.row)[0];
}
