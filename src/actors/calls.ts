import { mergeMap, Observable, Subject, takeUntil } from "rxjs";
import type { Clock } from "../core/clock.js";
import type { Result } from "../core/result.js";
import type { Task } from "../core/task.js";
import type { Caller } from "../http/step.js";
import { admit } from "../streams/admit.js";
import { gather } from "../streams/gather.js";
import { onePerKey } from "../streams/one-per-key.js";
import { Queue } from "../streams/queue.js";
import type { Slots } from "../streams/slots.js";
import { SlotTurn } from "./slot-turn.js";

const GATHER_MS = 5;

export type Order = "none" | "key" | "partition";

export interface CallsContext {
  call: Caller;
  rowsPerCall: number;
  order: Order;
  clock: Clock;
}

export interface CallsListener {
  /** Tasks have left the queue. */
  started(): void;
  finished(results: Result[]): void;
  failed(error: unknown): void;
  /** After `drain`: no call is under way, and none will start. */
  drained(): void;
}

/** One partition's stream of calls: tasks → one for each key → a slot each → mergeMap(call) → batches of results. */
export class Calls {
  private readonly tasks = new Subject<Task[]>();
  private readonly ready = new Queue<Task>();
  private readonly draining = new AbortController();
  private readonly cutting = new AbortController();
  private readonly cut = new Subject<void>();

  constructor(slots: Slots, { call, rowsPerCall, order, clock }: CallsContext, listener: CallsListener) {
    const finished = new Subject<Task>();
    const callGroup = (group: Task[]): Observable<Result> =>
      new Observable((subscriber) => {
        const turn = new SlotTurn(slots, order !== "partition", this.draining.signal, this.cutting.signal);
        const end = (): void => {
          turn.end();
          subscriber.complete();
        };
        listener.started();
        const finish = (task: Task, result: Result): void => {
          subscriber.next(result);
          finished.next(task);
        };
        call(group, turn, finish).then(end, (error) => {
          // A row abandoned by the drain stays uncommitted, and its next owner calls it.
          if (error !== this.draining.signal.reason && error !== this.cutting.signal.reason) listener.failed(error);
          end();
        });
      });

    this.tasks
      .pipe(
        onePerKey((task) => task.orderKey, finished),
        admit(slots, this.ready, rowsPerCall),
        mergeMap(callGroup),
        takeUntil(this.cut),
        gather(clock, GATHER_MS),
      )
      .subscribe({ next: listener.finished, complete: listener.drained });
  }

  /** Tasks that wait only for a slot. */
  get readyCount(): number {
    return this.ready.size;
  }

  add(tasks: Task[]): void {
    this.tasks.next(tasks);
  }

  /** Starts no more calls, and lets those under way end. */
  drain(): void {
    this.tasks.complete();
    this.draining.abort();
  }

  cutOff(): void {
    this.drain();
    this.cutting.abort();
    this.cut.next();
  }
}
