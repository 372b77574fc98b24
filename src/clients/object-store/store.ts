// One interface for an S3 bucket and a local folder. open-store.ts chooses the implementation.

import { UsageError } from "../../core/errors.js";
import type { ByteSource } from "../../formats/byte-source.js";

export interface Listed {
  key: string;
  /** Changes when the object does. */
  version: string;
  /** When it was written, in milliseconds by the store's clock. Only a listing says. */
  modifiedAt?: number | undefined;
}

/** What `verify` tries. */
export interface Probe {
  /** Where a run writes. It is empty or ends in a slash. */
  folder?: string;
  /** The key of a small object that may be there, and does not change. */
  existing?: string;
  needsList?: boolean;
  needsConditions?: boolean;
}

export function ignoresConditions({ description }: ObjectStore): UsageError {
  const need = 'It must honour "If-None-Match: *", as Amazon S3 and current MinIO do';
  return new UsageError(`${description} ignores conditional puts, so rows could be lost or doubled. ${need}.`);
}

/**
 * Objects under one prefix of a bucket, or in a folder. A reader sees an object whole or not at all. While the store is
 * down, its methods throw an OutageError.
 */
/** A list spares a large object the copy that would join its parts. */
export type Bytes = Buffer | Uint8Array[];

export interface ObjectStore {
  readonly description: string;
  /** Whether the bucket or the folder is there. Throws where it is not, and `make` would not make it. */
  exists(folder?: string): Promise<boolean>;
  /** Both look at `folder` alone, as a policy may allow no more. */
  make(folder?: string): Promise<void>;
  /** As `exists`, and throws if a run would lack a right. It leaves no object behind. */
  verify(probe: Probe): Promise<boolean>;
  /** The objects in `folder`, which is empty or ends in a slash, by key. With `deep`, also those below. `after` is a key too. */
  list(folder: string, after?: string, deep?: boolean): AsyncIterable<Listed>;
  /** These two give undefined where there is no such object. */
  get(key: string): Promise<Buffer | undefined>;
  file(key: string): Promise<ByteSource | undefined>;
  put(key: string, content: Buffer | { path: string }): Promise<void>;
  /** Writes only if the key is free. Says whether this content is there now, so it is safe to repeat. */
  create(key: string, content: Bytes): Promise<boolean>;
  /** Does nothing where there is no such object. */
  remove(key: string): Promise<void>;
  close(): void;
}
