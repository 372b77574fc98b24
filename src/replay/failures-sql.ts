import { stateSql } from "../refresh/state.js";
import type { Queryable } from "../sinks/sink.js";

/** Which failures a replay takes: failed results, refreshes that failed beside a success, or both. */
export type FailureKinds = "results" | "refreshes" | "both";

/** SQL on the raw table: the condition for a failure, and the failure's own values. */
export interface FailuresSql {
  isFailed: string;
  /** In milliseconds. */
  failedAt: string;
  input: string;
  errorKind: string;
  error: string;
  context: string;
}

export function failuresSql(sink: Queryable, kinds: FailureKinds): FailuresSql {
  const ofResult = {
    isFailed: "NOT ok",
    failedAt: "toUnixTimestamp64Milli(fetched_at)",
    input: "input",
    errorKind: "error_kind",
    error: "error",
    context: sink.selected("_rowcall_context"),
  };
  if (kinds === "results") return ofResult;
  const { hasFailedRefresh, at, ofFailure } = stateSql(sink);
  const either = (ofRefresh: string, own: string): string => `if(${hasFailedRefresh}, ${ofRefresh}, ${own})`;
  return {
    isFailed: kinds === "both" ? `(NOT ok OR ${hasFailedRefresh})` : hasFailedRefresh,
    failedAt: either(at, ofResult.failedAt),
    input: either(ofFailure("input"), ofResult.input),
    errorKind: either(ofFailure("error_kind"), ofResult.errorKind),
    error: either(ofFailure("error"), ofResult.error),
    context: either(ofFailure("context"), ofResult.context),
  };
}
