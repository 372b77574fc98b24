/** The run cannot go on, and restarting an actor would not help. Exit code 1. */
export class FatalError extends Error {
  override readonly name: string = "FatalError";
}

/** The config, the command line or an input file needs correcting. Exit code 2. */
export class UsageError extends FatalError {
  override readonly name: string = "UsageError";
}

/** A service is temporarily unavailable. Callers wait and retry. */
export class OutageError extends Error {
  override readonly name: string = "OutageError";
}

const denials = new WeakSet<object>();

/** Marks an error: the server accepted the login, and denied it the right to do this. Returns the error. */
export function denied<E extends Error>(error: E): E {
  denials.add(error);
  return error;
}

export function isDenied(error: unknown): boolean {
  return error instanceof Error && (denials.has(error) || isDenied(error.cause));
}

const missingFiles = new WeakSet<object>();

/** Marks an error: all that is wrong is that a file does not exist. Returns the error. */
export function missingFile<E extends Error>(error: E): E {
  missingFiles.add(error);
  return error;
}

export function isMissingFile(error: unknown): boolean {
  if (!(error instanceof Error)) return false;
  return missingFiles.has(error) || codeOf(error) === "ENOENT" || isMissingFile(error.cause);
}

/** Makes an outage fatal. For startup, when an outage probably means a wrong address. */
export function unreachable(service: string, error: unknown): unknown {
  return error instanceof OutageError ? new FatalError(`cannot reach ${service}: ${error.message}`) : error;
}

export function isOutageStatus(status: number): boolean {
  return status >= 500 || status === 408 || status === 429;
}

export type ErrorKind =
  | "decode"
  | "template"
  | "origin"
  | "connection"
  | "timeout"
  | "http"
  | "rule"
  | "too_large"
  | "response"
  | "expression"
  | "column";

/** One row, or one attempt for it, failed. The kind and the message go into its result. */
export class RowError extends Error {
  override readonly name: string = "RowError";

  constructor(
    readonly kind: ErrorKind,
    message: string,
  ) {
    super(message);
  }
}

export function messageOf(error: unknown): string {
  // Node reports a refused dual-stack connection as an AggregateError with no message of its own.
  if (error instanceof AggregateError && !error.message) return error.errors.map(messageOf).join("; ");
  return error instanceof Error ? error.message : String(error);
}

export function codeOf(error: unknown): string | undefined {
  return (error as NodeJS.ErrnoException | undefined)?.code;
}
