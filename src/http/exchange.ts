import { type ErrorKind, RowError } from "../core/errors.js";
import type { JsonObject } from "../core/json.js";
import type { Secrets } from "../core/secrets.js";
import type { Scope } from "../expr/expression.js";
import type { Verdict } from "./rules/verdict.js";

/** A row's share of the concurrency limit. */
export interface CallSlot {
  /** Aborts when the partition starts to drain. Rows that have made no call stop waiting. */
  readonly draining: AbortSignal;
  /** Aborts when the drain's time is up. */
  readonly cutOff: AbortSignal;
  /** Lets another row use the slot until `wait` is over. `signal` ends the wait to get it back. */
  releaseDuring<T>(wait: Promise<T>, signal: AbortSignal): Promise<T>;
}

export interface CallStats {
  /** Counts every call, also pages and earlier requests. The innermost layer adds to it. */
  attempts: number;
  latencyMs: number;
  /** How many rows wait for these calls, where it is more than one. */
  rows?: number;
}

export interface HttpRequest {
  method: string;
  /** Scheme, host and port. */
  origin: string;
  /** With the query. */
  path: string;
  /** Names in lower case. */
  headers: Record<string, string | string[]>;
  body: string | Buffer | undefined;
  /** Aborts when this request is not wanted any more. */
  signal: AbortSignal;
  /** @internal For built-in layers. */
  slot: CallSlot;
  /** @internal For built-in layers. */
  callStats: CallStats;
  /** @internal What expressions read of each row of this call. Set only if a layer's expression reads it. */
  scopes?: Scope[] | undefined;
  /** @internal The row, for the answer log. Set only if this request's answer may be logged. */
  task?: { id: string; key?: string; partition: number; row: { offset: number } } | undefined;
  /** @internal No cached answer will do whose call began before this time of the clock. */
  freshSince?: number | undefined;
  /** @internal The answer log must not answer it, because the API has forgotten where its logged pages lead. */
  startsOver?: boolean;
  /** @internal The request that was redirected to this one. */
  redirectedFrom?: HttpRequest;
  /**
   * @internal Set by the breaker. A rate limit calls `began` when the call has to wait, and `ended` once when that is over.
   * If `isLeaving`, `ended` may throw to take the call back, and no quota is spent.
   */
  limitWait?: { began(): void; ended(isLeaving: boolean): void } | undefined;
}

export type RequestContent = Pick<HttpRequest, "method" | "origin" | "path" | "headers" | "body">;

export interface HttpResponse {
  status: number;
  statusText: string;
  /** Names in lower case. */
  headers: Record<string, string | string[] | undefined>;
  /** Decompressed, except in raw mode. */
  body: Buffer;
  /** @internal In raw mode: the protocol, and each header line as it came. */
  wire?: { protocol: string; headers: [string, string][] };
  /** @internal It came from the answer log. */
  isLogged?: boolean;
  /** @internal The final address, if there was a redirect. */
  from?: { origin: string; path: string };
  /** @internal Fails the row whatever the status, and keeps the body. */
  failure?: RowError;
  /** @internal Why the body is incomplete or still compressed. Such an answer is never ok. */
  cutShort?: RowError | undefined;
  /** @internal The credentials in it, which `Secrets` may have forgotten by the time it is stored. See `echoedIn`. */
  echoed?: string[];
  /** @internal What expressions have read of it, remembered by `scopeOf`. A changed copy must leave it out. */
  value?: JsonObject | undefined;
  /** @internal Remembered by `judge`. A copy with another status or body must leave it out. */
  verdict?: Verdict | undefined;
}

/** The credentials that an answer holds, apart from Set-Cookie, which is never stored. */
export function echoedIn(response: HttpResponse, secrets: Secrets): string[] {
  const { echoed, headers, body } = response;
  return echoed ?? secrets.credentialsIn(`${Object.values({ ...headers, "set-cookie": "" })} ${body}`);
}

export type Send = (request: HttpRequest) => Promise<HttpResponse>;
export type Middleware = (request: HttpRequest, next: Send) => Promise<HttpResponse>;

export interface CallDetails {
  /** The request never left, so its content cannot be the cause. */
  unsent?: boolean;
  /** What failed is needed by every row, whichever host it names. */
  everyRow?: boolean;
  /** Set if the response had begun. */
  status?: number;
  /** The cause's code, such as ENOTFOUND. */
  code?: string;
}

/** An attempt that ended without a whole answer. */
export class CallError extends RowError {
  constructor(
    kind: ErrorKind,
    message: string,
    readonly details: CallDetails = {},
  ) {
    super(kind, message);
  }

  get isTransient(): boolean {
    return this.kind === "connection" || this.kind === "timeout";
  }
}

/** A service that gives credentials is away. The circuit breaker takes this for an outage. */
export function everyRowWaits(message: string): CallError {
  return new CallError("connection", message, { unsent: true, everyRow: true });
}

export type Outcome = HttpResponse | CallError;

/** For `catch`: lets a failed attempt be examined like an answer. Anything else stays thrown. */
export function asOutcome(error: unknown): CallError {
  if (error instanceof CallError) return error;
  throw error;
}

export function unwrap(outcome: Outcome): HttpResponse {
  if (outcome instanceof CallError) throw outcome;
  return outcome;
}

export function headerOf({ headers }: HttpResponse, name: string): string | undefined {
  const value = headers[name];
  return Array.isArray(value) ? value.join(", ") : value;
}

export function statusLine({ status, statusText }: HttpResponse): string {
  return `HTTP ${status} ${statusText}`.trim();
}

/** The first middleware is the outermost. */
export function chain(middleware: Middleware[], last: Send): Send {
  return middleware.reduceRight<Send>((next, layer) => (request) => layer(request, next), last);
}

/** A slot for calls that belong to no partition. */
export function unlimitedSlot(signal: AbortSignal): CallSlot {
  return { draining: signal, cutOff: signal, releaseDuring: (wait) => wait };
}
