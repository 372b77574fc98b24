import { Observable, type OperatorFunction } from "rxjs";
import type { Clock } from "../core/clock.js";

/** Collects items for `delayMs` after the first, so that messages carry batches. No timer runs while nothing comes. */
export function gather<T>(clock: Clock, delayMs: number): OperatorFunction<T, T[]> {
  return (source) =>
    new Observable((subscriber) => {
      let items: T[] = [];
      let cancel: (() => void) | undefined;
      const emit = (): void => {
        const batch = items;
        items = [];
        if (batch.length > 0) subscriber.next(batch);
      };
      subscriber.add(() => cancel?.());
      return source.subscribe({
        next(item) {
          if (items.push(item) === 1) cancel = clock.after(delayMs, emit);
        },
        error: (error) => subscriber.error(error),
        complete() {
          emit();
          subscriber.complete();
        },
      });
    });
}
