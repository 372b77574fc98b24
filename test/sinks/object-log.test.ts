import { expect, test } from "vitest";
import { inMemory } from "../../src/formats/byte-source.js";
import { ROW_FILE_WRITERS } from "../../src/formats/row-files.js";
import { ObjectLog } from "../../src/sinks/s3/object-log.js";
import { recordOf } from "../../src/types/type.js";

const keyOf = (number) => `0000/${String(number).padStart(10, "0")}.avro`;

/** A store with the objects from `first` to below `end`, less those that `isDeleted` names. Object N holds offset N. */
function storeOf(first, end, isDeleted = (_) => false) {
  const store = {
    end,
    listed: 0,
    async *list(_, after = "") {
      for (let number = Math.max(first, Number(after.slice(5, 15))); number < store.end; number++) {
        if (isDeleted(number) || keyOf(number) <= after) continue;
        store.listed++;
        yield { key: keyOf(number) };
      }
    },
    async file(key) {
      const [number, chunks] = [Number(key.slice(5, 15)), []];
      const metadata = { "rowcall.offsets": JSON.stringify({ first: number, last: number, highest: number }) };
      await ROW_FILE_WRITERS.avro(recordOf([{ name: "n", type: { kind: "int" }, aliases: [] }]), metadata, (chunk) =>
        chunks.push(chunk),
      ).finish();
      return inMemory(new Uint8Array(Buffer.concat(chunks)).buffer);
    },
  };
  return store;
}

async function overlapping(log, first, last) {
  const numbers = [];
  for await (const key of log.overlapping(first, last)) numbers.push(Number(key.slice(5, 15)));
  return numbers;
}

test.each([
  [0, 0],
  [0, 999],
  [0, 1000],
  [0, 1001],
  [0, 525_600],
  [400_000, 525_600],
])("of the objects %i to %i, a start lists few and finds the last", async (first, end) => {
  const store = storeOf(first, end);
  const log = new ObjectLog(0, store, new Map());
  await log.refresh();
  expect([await log.highestOffset(), (await log.next("avro", 0, 0)).key]).toEqual([end - 1, keyOf(end)]);
  expect(store.listed).toBeLessThan(2100);
});

test("old objects are found across deleted ones", async () => {
  const store = storeOf(0, 90_000, (number) => number >= 1100 && number < 89_990 && number !== 40_000);
  const log = new ObjectLog(0, store, new Map());
  expect(await overlapping(log, 1098, 89_990)).toEqual([89_990, 40_000, 1099, 1098]);
  expect(await overlapping(log, 0, 1)).toEqual([1, 0]);
});

test("a worker forgets old objects, and lists them again for an old row", async () => {
  const store = storeOf(0, 0);
  const log = new ObjectLog(0, store, new Map());
  await log.refresh();
  for (; store.end < 3000; store.end++)
    log.add({ key: keyOf(store.end), range: { first: store.end, last: store.end, highest: store.end } });
  expect([await overlapping(log, 2000, 2000), store.listed]).toEqual([[2000], 0]);
  expect(await overlapping(log, 900, 900)).toEqual([900]);
  expect(store.listed).toBeGreaterThan(0);
});
