// The topic's records. Record N is {"id":N} in partition N mod 6. With `id`, every tenth record is instead a twin: it
// has the id of an earlier record in another partition.

import type { Message } from "../../src/clients/kafka/produce-messages.js";

export const PARTITIONS = 6;
export const TWIN_EVERY = 10;

export const partitionOf = (record: number): number => record % PARTITIONS;
const isTwin = (record: number): boolean => record % TWIN_EVERY === TWIN_EVERY - 1;

/** How many different ids the first `records` records have. */
export function idsIn(records: number, hasTwins: boolean): number {
  return hasTwins ? records - Math.floor(records / TWIN_EVERY) : records;
}

export function messageFor(record: number, hasTwins: boolean, random: () => number): Message {
  const place = { key: undefined, partition: partitionOf(record) };
  if (!hasTwins || !isTwin(record)) return { ...place, value: Buffer.from(`{"id":${record}}`) };
  // The distance is log-uniform, so that some twins race with the first record, and others come long after it is stored.
  let id = record;
  while (isTwin(id) || partitionOf(id) === place.partition) id = record - Math.floor(record ** random());
  // rowcall passes a record's traceparent on to the API, and leaves it out of the request's hash.
  const traceparent = `00-${"1".repeat(32)}-${String(record).padStart(16, "0")}-00`;
  return { ...place, value: Buffer.from(`{"id":${id}}`), headers: { traceparent } };
}
