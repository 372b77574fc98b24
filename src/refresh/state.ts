// Under `refresh`, a result's `context` says what the result stands for. This is a stored format.
//
// A result is replaced by storing one with a higher revision. A success that must stay, while something about it is
// noted, is stored again in the same way.

import { UsageError } from "../core/errors.js";
import { type JsonObject, parseJson, printJson } from "../core/json.js";
import { Digest } from "../rows/digest.js";
import type { Result } from "../rows/result.js";
import { type Context, contextOf } from "../rows/scope.js";
import type { Queryable } from "../sinks/sink.js";

export const FORMAT = 1;

/** A record's position. `log` tells a topic from an earlier one of its name. `time` is the latest of the id's records so far. */
export type LogPlace = { log?: string; partition: number; epoch?: number; offset: number; time: number };
/** A row's value in the `field` that says when it changed. `load` is the start of the load that read it in `range`. */
export type FieldPlace = { field: string; changedAt: string; load?: number | undefined; range: number };
/** Orders the rows that share an id. */
export type Place = LogPlace | FieldPlace;

export type RefreshState = {
  format: number;
  /** When this was stored. */
  at: number;
  /** The revision of the id's latest answer, or 0. The next Idempotency-Key is made from it. */
  answered: number;
  /** The revision at which the result last changed. The following sinks know the result by it. */
  changed: number;
  /** `rowDigest` of the result's row. */
  row: string;
  /** Of the latest row that was seen with this id. */
  place?: Place | undefined;
};

/** A failure that could not replace a success. `columns` is JSON, since ClickHouse parses no number past 64 bits. */
type KeptFailure = Omit<Result, "columns"> & { columns: string };

type StatefulContext = Context & { failedRefresh?: KeptFailure; refresh?: RefreshState };

export function rowDigest(input: string, record: JsonObject | undefined): string {
  return new Digest()
    .add(input)
    .add(record ? printJson(record) : "")
    .text();
}

export function checkedState(state: RefreshState): RefreshState {
  if (state.format <= FORMAT) return state;
  throw new UsageError(`a result was refreshed in format ${state.format}. Upgrade rowcall.`);
}

/** A result that was stored without `refresh` gets the state that it would have had. */
export function stateOf(result: Result): RefreshState {
  const { refresh, record } = contextOf(result) as StatefulContext;
  if (refresh) return checkedState(refresh);
  const { revision, fetched_at: at, input } = result;
  return { format: FORMAT, at, answered: revision, changed: revision, row: rowDigest(input, record) };
}

export function failedRefreshOf(result: Result): Result | undefined {
  const { failedRefresh } = contextOf(result) as StatefulContext;
  return failedRefresh && { ...failedRefresh, columns: parseJson(failedRefresh.columns) as JsonObject };
}

/** A result's context with this state and this failure, in place of any earlier ones. */
export function contextWith(result: Pick<Result, "context">, state: RefreshState, failure?: Result): string {
  if (!result.context && !failure) return `{"refresh":${JSON.stringify(state)}}`;
  const { failedRefresh: _, ...others } = contextOf(result) as StatefulContext;
  const failedRefresh = failure && { ...failure, columns: printJson(failure.columns) };
  // The failure comes first, so that a query finds it without parsing.
  return printJson({ failedRefresh, ...others, refresh: state } as unknown as JsonObject);
}

/** A result as the following sinks know it. They get nothing new when only its state has changed. */
export function asFollowed(result: Result): Result {
  const revision = (contextOf(result) as StatefulContext).refresh?.changed ?? result.revision;
  return revision === result.revision ? result : { ...result, revision };
}

/** SQL on the raw table. */
export interface StateSql {
  /** The state as JSON, or an empty text. */
  state: string;
  hasFailedRefresh: string;
  /** When the state was stored, in milliseconds. */
  at: string;
  /** A text field of the failed refresh. */
  ofFailure(field: keyof Result): string;
}

export function stateSql(sink: Queryable): StateSql {
  const context = sink.selected("_rowcall_context");
  return {
    state: `JSONExtractRaw(${context}, 'refresh')`,
    hasFailedRefresh: `startsWith(${context}, '{"failedRefresh":')`,
    at: `JSONExtractInt(${context}, 'refresh', 'at')`,
    ofFailure: (field) => `JSONExtractString(${context}, 'failedRefresh', '${field}')`,
  };
}
