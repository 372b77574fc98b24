import fc from "fast-check";
import { expect, test } from "vitest";
import { PendingRecord, readEntries, seedOf, valueIn } from "../../src/answer-log/records.js";

const SEED = seedOf("a segment");

const text = fc.string({ unit: "grapheme" });
const entry = fc.record({
  partition: fc.integer(),
  offset: fc.maxSafeNat(),
  key: fc.stringMatching(/^[\w-]{1,43}$/),
  common: fc.constantFrom("", "shared\n", "größer 😀\n"),
  text,
  rest: fc.oneof(fc.constant(undefined), fc.uint8Array({ maxLength: 200 }).map(Buffer.from), text),
});
const record = fc.uniqueArray(entry, { minLength: 1, maxLength: 5, selector: ({ key }) => key });

const entryOf = (key, rest, more) => ({ partition: 0, offset: 0, key, common: "", text: "", rest, ...more });

function segmentOf(records, seed = SEED) {
  const pending = new PendingRecord();
  const parts = records.map((entries) => {
    for (const one of entries) pending.add(one);
    return Buffer.from(pending.take(seed));
  });
  return { bytes: Buffer.concat(parts), parts };
}

function readBack(bytes) {
  return readEntries(bytes, SEED).entries.map(({ partition, offset, key, start, length }) => {
    return { partition, offset, key, value: valueIn(bytes.subarray(start, start + length), SEED, key) };
  });
}

function asRead({ partition, offset, key, common, text, rest = "" }) {
  return { partition, offset, key, value: Buffer.concat([common, text, rest].map((part) => Buffer.from(part))) };
}

test("damage loses exactly the records that it touches", () => {
  const damage = fc.record({
    kind: fc.constantFrom("flip", "zero", "noise", "cut out", "cut off"),
    at: fc.nat(),
    noise: fc.uint8Array({ minLength: 1, maxLength: 300 }),
  });
  fc.assert(
    fc.property(fc.array(record, { minLength: 1, maxLength: 8 }), damage, (records, { kind, at, noise }) => {
      const { bytes, parts } = segmentOf(records);
      const from = at % bytes.length;
      const to = { flip: from + 1, "cut off": bytes.length }[kind] ?? Math.min(bytes.length, from + noise.length);
      const part = { flip: [bytes[from] ^ (1 << (noise[0] % 8))], zero: noise.map(() => 0), noise }[kind] ?? [];
      const spoiled = Buffer.concat([
        bytes.subarray(0, from),
        Buffer.from(part).subarray(0, to - from),
        bytes.subarray(to),
      ]);

      const intact = records.filter((_, index) => spoiled.includes(parts[index]));
      expect(readBack(spoiled)).toEqual(intact.flat().map(asRead));
      if (kind === "cut off") expect(readEntries(spoiled, SEED).isDamaged).toBe(false);
      if (kind === "flip" && from < bytes.length - parts.at(-1).length)
        expect(readEntries(spoiled, SEED).isDamaged).toBe(true);
    }),
    { numRuns: 500 },
  );
});

test("a body that holds a record of another segment does not pass for one", () => {
  const inner = segmentOf([[entryOf("forged", "x")]], seedOf("another segment")).bytes;
  const { bytes } = segmentOf([[entryOf("outer", inner)]]);
  bytes[5] ^= 1;
  expect(readBack(bytes)).toEqual([]);
});

test("a record is checked again when a value is read", () => {
  const { bytes } = segmentOf([[entryOf("a", "right")]]);
  expect(valueIn(bytes, SEED, "b")).toBeUndefined();
  bytes[bytes.length - 1] ^= 1;
  expect(valueIn(bytes, SEED, "a")).toBeUndefined();
});

test("entries of any size follow each other whole", () => {
  const entries = [10, 100_000, 90_000, 3_000_000, 10].map((size, at) => entryOf(`k${at}`, "€".repeat(size)));
  const values = readBack(segmentOf([entries.slice(0, 2), entries.slice(2)]).bytes).map(({ value }) => `${value}`);
  expect(values.map((value, at) => value === entries[at].rest)).toEqual([true, true, true, true, true]);
});

test("half of a surrogate pair moves no later entry", () => {
  const entries = ["a\ud83d", "\ude00b", "c"].map((text, at) => entryOf(`k${at}`, undefined, { text }));
  expect(readBack(segmentOf([entries]).bytes).map(({ value }) => `${value}`)).toEqual(["a\ufffd", "\ufffdb", "c"]);
});

test("format 1 keeps opening", () => {
  const bytes = Buffer.from(
    "f57263fa93ac36865400000002000000070000000000000000007042030000000100000002000000010000000100000000000000000000000000000001000000ffffffff01000000000000006163c3a931623272",
    "hex",
  );
  expect(readBack(bytes)).toEqual([
    { partition: 3, offset: 2 ** 40, key: "a", value: Buffer.from("cé1r") },
    { partition: 0, offset: 0, key: "b", value: Buffer.from("cé2") },
  ]);
});
