import type { Bounds, Range } from "../sources/bounds.js";

/** What the user asks of a replay. */
export interface ReplayRequest {
  /** As written: a time or an offset. */
  from?: string;
  to?: string;
  partitions?: number[];
  /** Call rows that have succeeded too. */
  force?: boolean;
  /** Take the rows from the stored failures, not from the source. */
  failed?: boolean;
  /** With `failed`: take only the refreshes that failed before this time. A run asks for that. */
  refreshesBefore?: number;
  /** Call only the rows whose result came from another request than the config now makes. */
  outdated?: boolean;
  /** A replay with this name runs once only. */
  id?: string;
  /** Begin anew, even if the same replay is unfinished. */
  restart?: boolean;
  /** For the workers of one command, which must not begin a replay of their own if they start late. */
  revision?: number;
}

/** What all workers and restarts of a replay agree on. */
export interface Replay {
  /** The replay's start, in seconds since 1970. */
  revision: number;
  bounds: Bounds;
  range?: Range;
  /** The time of the latest failure at the replay's start. A live group's later failures are left out. */
  lastFailureAt?: number;
}
