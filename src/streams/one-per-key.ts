import { type MonoTypeOperatorFunction, Observable } from "rxjs";
import { Queue } from "./queue.js";

/**
 * Holds an item back until the one before it with the same key shows up in `finished`. Items with no key pass.
 * Items still held when the source completes are never emitted.
 */
export function onePerKey<T>(
  keyOf: (item: T) => string | undefined,
  finished: Observable<T>,
): MonoTypeOperatorFunction<T[]> {
  return (source) =>
    new Observable((subscriber) => {
      const busy = new Map<string, Queue<T> | undefined>();
      const passes = (item: T): boolean => {
        const key = keyOf(item);
        if (key === undefined) return true;
        const line = busy.has(key) ? (busy.get(key) ?? new Queue<T>()) : undefined;
        line?.push(item);
        busy.set(key, line);
        return line === undefined;
      };
      subscriber.add(
        finished.subscribe((item) => {
          const key = keyOf(item);
          if (key === undefined) return;
          const next = busy.get(key)?.shift();
          if (next === undefined) busy.delete(key);
          else subscriber.next([next]);
        }),
      );
      return source.subscribe({
        next: (items) => subscriber.next(items.filter(passes)),
        error: (error) => subscriber.error(error),
        complete: () => subscriber.complete(),
      });
    });
}
