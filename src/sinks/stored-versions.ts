import type { StoredRequest } from "../rows/request-hash.js";

/** What tells one result of a row from another. */
export interface Version {
  ok: boolean;
  revision: number;
}

/** A row's current result in a sink. */
export interface StoredVersion extends Version, StoredRequest {
  /** The highest revision among the row's results, current or not. */
  tried: number;
}

const SUCCESS = 2 ** 40;
/** Nearly every row has this version, so one object serves them all. */
const USUAL: StoredVersion = Object.freeze({ ok: true, revision: 0, tried: 0 });

/** A row's current result has the highest rank: a success first, then the highest revision. */
export function rankOf({ ok, revision }: Version): number {
  return (ok ? SUCCESS : 0) + revision;
}

export function versionOf(rank: number): Version {
  return { ok: rank >= SUCCESS, revision: rank % SUCCESS };
}

/** By request_id. */
export class StoredVersions extends Map<string, StoredVersion> {
  /** Whether every result is a success of the first run, and says nothing of its request. */
  get areAllUsual(): boolean {
    for (const version of this.values()) if (version !== USUAL) return false;
    return true;
  }

  note(id: string, version: Version & StoredRequest): void {
    const before = this.get(id);
    const isUsual = version.ok && version.revision === 0 && (version.requestHash ?? version.requestLine) === undefined;
    if (!before && isUsual) return void this.set(id, USUAL);
    const { ok, revision, requestHash, requestLine } = before && rankOf(before) >= rankOf(version) ? before : version;
    this.set(id, { ok, revision, requestHash, requestLine, tried: Math.max(version.revision, before?.tried ?? 0) });
  }
}

/**
 * Whether a sink that holds `held` should be given a row's current result. A sink gets one result of a row for each revision.
 * A sink that is no ledger may have missed a result in a kill. So it gets all that a live run reads, and all that was made since a replay began.
 */
export function needs(held: StoredVersions | undefined, id: string, current: Version, runRevision: number): boolean {
  if (!held) return current.revision >= runRevision;
  const own = held.get(id);
  return !own || (own.revision !== current.revision && rankOf(own) < rankOf(current));
}
