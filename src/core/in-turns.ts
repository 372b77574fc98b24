import { setImmediate as nextTurn } from "node:timers/promises";

const ITEMS_PER_TURN = 128;

/** `map`, with pauses for the event loop. Each answer that waits for a long loop is a call slot standing idle. */
export async function mapInTurns<T, U>(items: T[], transform: (item: T) => U): Promise<U[]> {
  const mapped: U[] = [];
  for (const item of items) if (mapped.push(transform(item)) % ITEMS_PER_TURN === 0) await nextTurn();
  return mapped;
}
