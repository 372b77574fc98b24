import { denied, FatalError, messageOf, OutageError } from "../../core/errors.js";

/** Error codes caused by load or cluster state, which are worth retrying. */
const TRANSIENT = new Set(
  Object.values({
    CANNOT_READ_ALL_DATA: 33,
    TIMEOUT_EXCEEDED: 159,
    QUOTA_EXCEEDED: 201,
    TOO_MANY_SIMULTANEOUS_QUERIES: 202,
    SOCKET_TIMEOUT: 209,
    NETWORK_ERROR: 210,
    NO_ZOOKEEPER: 225,
    ABORTED: 236,
    MEMORY_LIMIT_EXCEEDED: 241,
    TABLE_IS_READ_ONLY: 242,
    NOT_ENOUGH_SPACE: 243,
    UNEXPECTED_ZOOKEEPER_ERROR: 244,
    TOO_MANY_PARTS: 252,
    NO_ACTIVE_REPLICAS: 254,
    NO_AVAILABLE_REPLICA: 265,
    ALL_CONNECTION_TRIES_FAILED: 279,
    TOO_FEW_LIVE_REPLICAS: 285,
    UNSATISFIED_QUORUM_FOR_PREVIOUS_WRITE: 286,
    REPLICA_IS_NOT_IN_QUORUM: 289,
    UNKNOWN_STATUS_OF_INSERT: 319,
    ALL_REPLICAS_ARE_STALE: 369,
    PART_IS_TEMPORARILY_LOCKED: 384,
    QUERY_WAS_CANCELLED: 394,
    REPLICA_STATUS_CHANGED: 416,
    CANNOT_SCHEDULE_TASK: 439,
    DEADLOCK_AVOIDED: 473,
    CANNOT_ASSIGN_ALTER: 517,
    NOT_INITIALIZED: 667,
    SERVER_OVERLOADED: 745,
    KEEPER_EXCEPTION: 999,
  }),
);

export const UNKNOWN_TABLE = 60;
export const SYNTAX_ERROR = 62;
const UNKNOWN_DATABASE = 81;
export const LOGIN_REFUSED = Object.values({
  UNKNOWN_USER: 192,
  WRONG_PASSWORD: 193,
  REQUIRED_PASSWORD: 194,
  IP_ADDRESS_NOT_ALLOWED: 195,
  AUTHENTICATION_FAILED: 516,
});
export const UNKNOWN_SETTING = 115;
const READONLY = 164;
const SETTING_REFUSED = Object.values({ READONLY, SETTING_CONSTRAINT_VIOLATION: 452 });
const ACCESS_DENIED = 497;

/** A disk that fills during a write has no code of its own. The system's error is only in the text. */
const DISK_FULL = /errno: (28|122)\b|No space left on device|Disk quota exceeded/;
const FILE_ERRORS = Object.values({
  CANNOT_WRITE_TO_FILE_DESCRIPTOR: 75,
  CANNOT_OPEN_FILE: 76,
  CANNOT_CLOSE_FILE: 77,
  CANNOT_FSYNC: 94,
  STD_EXCEPTION: 1001,
});

/** ClickHouse understood the statement and turned it down. */
export class StatementError extends Error {
  constructor(
    message: string,
    readonly code: number,
  ) {
    super(message);
  }
}

/** The server answered, and cannot take the statement just now. */
export class TransientError extends OutageError {}

/** Undefined for an error of the network or of a proxy. */
export function clickhouseCode(error: unknown): number | undefined {
  const { code: given = "" } = error as { code?: string };
  // The client sets `code` only for message formats that it knows. Otherwise the code is only in the text.
  const code = /^\d+$/.test(given) ? given : /Code: (\d+)\. \w+::Exception/.exec(messageOf(error))?.[1];
  return code ? Number(code) : undefined;
}

/** An error with no ClickHouse code counts as an outage. */
export function rethrow(error: unknown): never {
  if (error instanceof FatalError) throw error;
  const { type } = error as { type?: string };
  const message = messageOf(error).trim().slice(0, 1000);
  const code = clickhouseCode(error);
  if (!code) throw new OutageError(message);
  if (TRANSIENT.has(code) || (FILE_ERRORS.includes(code) && DISK_FULL.test(message))) throw new TransientError(message);
  const refusal = new StatementError(type ? `${message} (${type})` : message, code);
  throw [READONLY, ACCESS_DENIED].includes(code) ? denied(refusal) : refusal;
}

/** A sentence to put after an error's message, or nothing. */
export function wayOutOf(error: unknown): string {
  const code = error instanceof StatementError ? error.code : 0;
  if (code === ACCESS_DENIED) return '. "rowcall check --connect" lists the grants that a run lacks.';
  if (SETTING_REFUSED.includes(code))
    return ". Let the user change that setting, or take it out of the user's profile.";
  return code === UNKNOWN_DATABASE ? `. The URL's path names the database. A proxy's path goes in "path_prefix".` : "";
}
