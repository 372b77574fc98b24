import { Observable, type OperatorFunction } from "rxjs";
import type { Queue } from "./queue.js";
import type { Slots } from "./slots.js";

/**
 * Each time it gets a slot, emits the items that are waiting, up to `most`. The subscriber must release the slot.
 * It goes in front of `mergeMap`, whose own buffer has no bound and no visible length. Items still in `waiting` when
 * the source completes are never emitted.
 */
export function admit<T>(slots: Slots, waiting: Queue<T>, most: number): OperatorFunction<T[], T[]> {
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
        const group: T[] = [];
        while (group.length < most && waiting.size > 0) group.push(waiting.shift() as T);
        subscriber.next(group);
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
