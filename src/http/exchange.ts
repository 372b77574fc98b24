import { RowError } from "../core/errors.js";

/** A row's hold on one of its partition's call slots. */
export interface Turn {
  /** Aborts when the partition starts to drain. Rows that have cost nothing yet stop waiting. */
  readonly draining: AbortSignal;
  /** Aborts when the drain's time is up. */
  readonly cutOff: AbortSignal;
  /** Lets another row use the slot until `wait` is over. */
  aside<T>(wait: Promise<T>): Promise<T>;
}

/** What a row's calls have taken so far. */
export interface Tally {
  attempts: number;
  latencyMs: number;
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
  /** Aborts when waiting to send this request has become pointless. */
  signal: AbortSignal;
  turn: Turn;
  tally: Tally;
}

export interface HttpResponse {
  status: number;
  statusText: string;
  /** Names in lower case. */
  headers: Record<string, string | string[] | undefined>;
  /** Unpacked. */
  body: Buffer;
}

export type Send = (request: HttpRequest) => Promise<HttpResponse>;
export type Middleware = (request: HttpRequest, next: Send) => Promise<HttpResponse>;

/** An attempt that ended without a whole answer. */
export class CallError extends RowError {
  constructor(
    kind: "connection" | "timeout" | "too_large" | "response",
    message: string,
    /** `unsent`: the request never left, so the row cannot be the cause. `status`: the answer had begun. */
    readonly details: { unsent?: boolean; status?: number } = {},
  ) {
    super(kind, message);
  }

  get isTransient(): boolean {
    return this.kind === "connection" || this.kind === "timeout";
  }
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
