import type { Result } from "../core/result.js";

export interface LedgerQuestion {
  partition: number;
  firstOffset: number;
  lastOffset: number;
  ids: string[];
}

/** Stores results, and is the ledger of which rows are done. While it is away, its methods throw an OutageError. */
export interface Sink<Pack extends { bytes: number } = { bytes: number }> {
  readonly description: string;
  /** Makes what is missing, and throws if the sink cannot be used. */
  open(): Promise<void>;
  /** Puts results in the form in which they wait for their checkpoint. The smaller, the less work for the collector. */
  pack(results: Result[]): Pack;
  /** Repeating a call with the same token stores nothing twice. A token is never used for other results. */
  store(packs: Pack[], token: string): Promise<void>;
  /** -1 where it holds nothing of the partition. */
  highestOffset(partition: number): Promise<number>;
  /** A set that has each of these ids that is stored, and perhaps others. */
  storedIds(question: LedgerQuestion): Promise<Set<string>>;
  close(): Promise<void>;
}
