// Finds the cause of each repeated call. Faults overlap, so the latest fault is often not the cause. But each call names
// its worker (every process has a token of its own) and its record, so it is compared with that record's previous call.
// The first of these that holds is the cause:
//
//   1. Only another record with this id was called, by another worker: two workers met the id. That needs no fault.
//   2. A restart of the API cut the previous call off.
//   3. This call or the previous one came from a worker that had just woken, for a partition that it had before: SIGSTOP.
//   4. The previous call's worker has since been killed or frozen: whichever came first.
//   5. The API has restarted since, and the same worker calls again. It had not read the answer.
//   6. Kafka has restarted since, or shortly before, which can take a partition from a worker that still calls.
//   7. Another server has restarted since.
//
// Any other repeat has no known cause. A worker that is starved of processor time past its session would be one.

import type { Call } from "./api.js";
import { PARTITIONS, partitionOf } from "./records.js";

/** How long a woken worker may take to learn that it has lost its partitions. */
const NOTICE_MS = 2000;
/** How long the group may take to settle once Kafka is back. */
const SETTLE_MS = 10_000;
const [API, KAFKA] = ["restart of the API", "restart of Kafka"];

export interface Fault {
  kind: string;
  /** Undefined for a fault of a server. */
  worker: number | undefined;
  /** The partitions whose calls it can touch. */
  partitions: number[];
  /** The records of those calls that the API had not answered. */
  inFlight: Set<number>;
  /** When the worker woke, or the server was back. A killed worker's fault never ends. */
  endedAt: number;
  repeated: number;
  /** Of `repeated`, those of rule 3. */
  afterWaking: number;
}

interface Seen {
  record: number;
  worker: number;
  at: number;
}

/** Takes 14 bytes for each record. */
export class Repeats {
  calls = 0;
  /** Ids that have been called at all. */
  reached = 0;
  private readonly faults: Fault[] = [];
  private readonly met = { calls: 0, with_a_fault_between: 0 };
  private unexplained = 0;
  /** By record: the worker and the time of its latest call. Workers count from 1. */
  private readonly workers: Uint16Array;
  private readonly times: Float64Array;
  /** By id: the record of its latest call, or -1. */
  private readonly records: Int32Array;
  /** By partition: the worker of its latest call. */
  private readonly owners: number[] = Array(PARTITIONS).fill(0);

  constructor(
    rows: number,
    private readonly concurrency: number,
  ) {
    this.workers = new Uint16Array(rows);
    this.times = new Float64Array(rows);
    this.records = new Int32Array(rows).fill(-1);
  }

  called({ id, record, worker }: Call): void {
    const at = performance.now();
    const earlier = this.workers[record] ? record : (this.records[id] ?? -1);
    this.calls++;
    if (earlier < 0) this.reached++;
    else {
      const previous = { record: earlier, worker: this.workers[earlier] ?? 0, at: this.times[earlier] ?? 0 };
      this.explain(previous, { record, worker, at });
    }
    this.workers[record] = this.owners[partitionOf(record)] = worker;
    this.times[record] = at;
    this.records[id] = record;
  }

  /** Notes a fault that strikes now. The caller sets its `endedAt`. */
  struck(kind: string, worker: number | undefined, open: Iterable<Call>): Fault {
    const isHit = (other: number): boolean => worker === undefined || other === worker;
    const fault = {
      kind,
      worker,
      partitions: this.owners.flatMap((owner, partition) => (isHit(owner) ? partition : [])),
      inFlight: new Set([...open].flatMap((call) => (isHit(call.worker) ? call.record : []))),
      endedAt: Number.POSITIVE_INFINITY,
      repeated: 0,
      afterWaking: 0,
    };
    this.faults.push(fault);
    return fault;
  }

  /**
   * `in_flight` is what the API had received and not answered. It misses the requests and answers that were on their
   * way. `in_flight_at_most` is `concurrency` for each partition of the struck worker, or of all workers for a server.
   * A partition counts as the worker's that made its latest call.
   */
  report(): object {
    const kinds = [...new Set(this.faults.map(({ kind }) => kind))].sort();
    const rows = kinds.map((kind) => {
      const faults = this.faults.filter((fault) => fault.kind === kind);
      const sum = (count: (fault: Fault) => number): number => faults.reduce((total, one) => total + count(one), 0);
      const counts = {
        faults: faults.length,
        in_flight: sum(({ inFlight }) => inFlight.size),
        in_flight_at_most: sum(({ partitions }) => partitions.length * this.concurrency),
        repeated: sum(({ repeated }) => repeated),
        ...(kind === "SIGSTOP" && { of_those_after_waking: sum(({ afterWaking }) => afterWaking) }),
        most_for_one_fault: Math.max(...faults.map(({ repeated }) => repeated)),
      };
      return [kind, counts];
    });
    return {
      calls: this.calls,
      calls_repeated: this.calls - this.reached,
      by_fault: Object.fromEntries(rows),
      two_workers_met_an_id: this.met,
      no_known_cause: this.unexplained,
    };
  }

  private explain(previous: Seen, call: Seen): void {
    const since = this.faults.filter(({ endedAt }) => endedAt > previous.at);
    if (previous.record !== call.record && previous.worker !== call.worker) {
      this.met.calls++;
      const delays = ({ kind, worker }: Fault): boolean =>
        kind === "restart of ClickHouse" || worker === previous.worker || worker === call.worker;
      if (since.some(delays)) this.met.with_a_fault_between++;
      return;
    }
    const cutOff = since.find(({ kind, inFlight }) => kind === API && inFlight.has(previous.record));
    const woken = cutOff ? undefined : (this.wokenFrom(call) ?? this.wokenFrom(previous));
    const cause =
      cutOff ??
      woken ??
      since.find(({ worker }) => worker === previous.worker) ??
      since.find(({ kind }) => kind === API && previous.worker === call.worker) ??
      this.faults.findLast(({ kind, endedAt }) => kind === KAFKA && endedAt + SETTLE_MS > previous.at) ??
      since.find(({ kind, worker }) => worker === undefined && kind !== API);
    if (cause) cause.repeated++;
    else this.unexplained++;
    if (woken) woken.afterWaking++;
  }

  private wokenFrom({ record, worker, at }: Seen): Fault | undefined {
    return this.faults.findLast(
      (fault) =>
        fault.worker === worker &&
        at >= fault.endedAt &&
        at < fault.endedAt + NOTICE_MS &&
        fault.partitions.includes(partitionOf(record)),
    );
  }
}
