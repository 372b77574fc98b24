import { Observable, type OperatorFunction } from "rxjs";
import type { Queue } from "./queue.js";
import type { Slots } from "./slots.js";

/**
 * Emits an item each time it gets a slot, which the subscriber must release. It goes in front of `mergeMap`, whose own
 * buffer has no bound and no visible length. Items still in `waiting` when the source completes are never emitted.
 */
export function admit<T>(slots: Slots, waiting: Queue<T>): OperatorFunction<T[], T> {
  return (source) =>
    new Observable((subscriber) => {
      let asking = false;
      const ask = (): void => {
        if (asking || waiting.size === 0) return;
        asking = true;
        slots.request(take);
      };
      const take = (): boolean => {
        if (subscriber.closed) return false;
        subscriber.next(waiting.shift() as T);
        asking = false;
        ask();
        return true;
      };
      return source.subscribe({
        next(items) {
          for (const item of items) waiting.push(item);
          ask();
        },
        error: (error) => subscriber.error(error),
        complete: () => subscriber.complete(),
      });
    });
}
