import { setImmediate as nextTurn } from "node:timers/promises";
import type { FetchPosition, KafkaClient } from "../../clients/kafka/client.js";
import { withAcl } from "../../clients/kafka/errors.js";
import { errorFromCode } from "../../clients/kafka/protocol.js";
import type { FetchedPartition } from "../../clients/kafka/wire-messages.js";
import { waitFor } from "../../core/abort.js";
import { OutageError } from "../../core/errors.js";
import type { Topic } from "./topic.js";

const OFFSET_OUT_OF_RANGE = 1;
const IDLE_POLL_MS = 500;
/** A paused partition may resume at any moment, and must then wait for the poll in flight. */
const BUSY_POLL_MS = 40;
/** A broker that cannot find a batch, as when its length is corrupt, returns no records and no error. */
const MAX_EMPTY_RESPONSES = 5;

interface Request extends FetchPosition {
  mayBeEmpty: boolean;
}

interface PendingFetch extends Request {
  /** Counts empty responses that should have held records. */
  emptyResponses: number;
  resolve(fetched: FetchedPartition | "out of range"): void;
  reject(error: unknown): void;
}

/** Combines the partitions' fetches into one request per broker. A partition that does not ask is paused. */
export class Fetcher {
  private readonly pending = new Map<number, PendingFetch>();
  private readonly polling = new Set<string | undefined>();

  constructor(
    private readonly topic: Topic,
    private readonly client: KafkaClient,
    private readonly owned: () => number[],
  ) {}

  /** Resolves once there are records at the offset, or at the first response if `mayBeEmpty`. */
  fetch(partition: number, request: Request, signal: AbortSignal): Promise<FetchedPartition | "out of range"> {
    return waitFor(signal, (resolve, reject) => {
      this.pending.set(partition, { ...request, emptyResponses: 0, resolve, reject });
      this.startPolls();
      return () => this.pending.delete(partition);
    });
  }

  private startPolls(): void {
    for (const partition of this.pending.keys()) {
      const leader = this.topic.leaderOf(partition);
      if (this.polling.has(leader)) continue;
      this.polling.add(leader);
      void this.poll(leader).finally(() => {
        this.polling.delete(leader);
        this.startPolls();
      });
    }
  }

  private async poll(leader: string | undefined): Promise<void> {
    // Partitions that the last poll served get the chance to ask again.
    await nextTurn();
    const ledHere = (partition: number): boolean => this.topic.leaderOf(partition) === leader;
    // Oldest first: the broker fills its response in this order, so no partition starves.
    const asked = new Map([...this.pending].filter(([partition]) => ledHere(partition)));
    if (asked.size === 0) return;
    const take = (partition: number): PendingFetch | undefined => {
      const waiter = this.pending.get(partition);
      return waiter === asked.get(partition) && this.pending.delete(partition) ? waiter : undefined;
    };

    const waitMs = asked.size < this.owned().filter(ledHere).length ? BUSY_POLL_MS : IDLE_POLL_MS;
    try {
      // A broker gives at least one batch to the first partition that has any.
      let hadRoom = true;
      for (const fetched of await this.client.fetch(leader, asked, waitMs)) {
        const { partition, errorCode, records, stableOffset } = fetched;
        const waiter = asked.get(partition);
        if (!waiter) continue;
        if (errorCode === OFFSET_OUT_OF_RANGE) take(partition)?.resolve("out of range");
        else if (errorCode !== 0)
          take(partition)?.reject(withAcl(errorFromCode(errorCode), "Read", this.client.options));
        // Copying lets the rest of the response be freed while this partition stays paused.
        else if (records.length > 0) take(partition)?.resolve({ ...fetched, records: Buffer.from(records) });
        else if (waiter.offset >= stableOffset && waiter.mayBeEmpty) take(partition)?.resolve(fetched);
        else if (waiter.offset < stableOffset && hadRoom && ++waiter.emptyResponses >= MAX_EMPTY_RESPONSES)
          take(partition)?.reject(noRecordsError(fetched, waiter.offset));
        hadRoom &&= records.length === 0;
      }
    } catch (error) {
      for (const partition of asked.keys()) take(partition)?.reject(error);
    }
  }
}

/** Not fatal, because a broker whose remote storage is slow answers in the same way. */
function noRecordsError({ partition, stableOffset }: FetchedPartition, offset: number): OutageError {
  return new OutageError(
    `partition ${partition} gives no records at offset ${offset}, although it goes on to ${stableOffset}. If this lasts, its log is damaged there.`,
  );
}
