import type { Runtime } from "../core/runtime.js";
import type { Secrets } from "../core/secrets.js";
import type { ConfiguredExpression } from "../expr/configured.js";
import type { RunControl } from "./breaker/run-control.js";
import type { HttpRequest, HttpResponse } from "./exchange.js";
import type { RetryAfterGate } from "./layers/retry-after-gate.js";
import type { Verdict } from "./rules/verdict.js";

/** What an auth needs, also outside a pipeline's requests. */
export interface AuthContext extends Runtime {
  secrets: Secrets;
  /** What paths in the config are relative to. */
  baseDir: string;
  /** Says where AWS's keys are. */
  env?: NodeJS.ProcessEnv;
}

/** What the layers of one request get from their surroundings. */
export interface CallContext extends AuthContext {
  /** Shared by all requests of this worker. */
  retryAfterGate: RetryAfterGate;
  /** This worker's part of the consumer group's work, from 0 to 1. */
  share(): number;
  /** Says what an answer means. */
  judge(request: HttpRequest, response: HttpResponse): Verdict;
  /** Gives an expression that request/expressions.ts lists, compiled. `key` chooses between two with the same source. */
  expression(source: string, key?: string): ConfiguredExpression;
  /** Runs the action when the run ends. */
  onClose(action: () => void): void;
  /** Where limits of an hour or more keep their counts. Left out, they are kept in memory. */
  quotas?: { folder: string; request: string; isDry: boolean; onClose(action: () => void): void };
  /** Set by `rowcall try`, where somebody waits for the output. */
  isTrial?: boolean;
  hasEnd: boolean;
  run?: RunControl | undefined;
}
