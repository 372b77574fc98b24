import fc from "fast-check";
import { expect, test } from "vitest";
import { RecordBuffer, readRecords, seedOf, valueIn } from "../../src/answer-log/records.js";

const SEED = seedOf("a segment");

const record = fc.record({
  partition: fc.integer(),
  offset: fc.maxSafeNat(),
  key: fc.stringMatching(/^[\w-]{1,43}$/),
  value: fc.oneof(fc.uint8Array({ maxLength: 200 }).map(Buffer.from), fc.string({ unit: "grapheme" })),
});

function segmentOf(records, seed = SEED) {
  const buffer = new RecordBuffer();
  const ends = records.map(({ partition, offset, key, value }) => {
    buffer.add(seed, partition, offset, `${key}\n`, value);
    return buffer.length;
  });
  return { bytes: Buffer.from(buffer.bytes.subarray(0, buffer.length)), ends };
}

function readBack(bytes) {
  return readRecords(bytes, SEED).records.map(({ partition, offset, key, start, length }) => {
    return { partition, offset, key, value: valueIn(bytes.subarray(start, start + length), SEED, key) };
  });
}

const asRead = (one) => ({ ...one, value: Buffer.from(one.value) });

test("damage loses exactly the records that it touches", () => {
  const damage = fc.record({
    kind: fc.constantFrom("flip", "zero", "noise", "cut out", "cut off"),
    at: fc.nat(),
    noise: fc.uint8Array({ minLength: 1, maxLength: 300 }),
  });
  fc.assert(
    fc.property(fc.array(record, { minLength: 1, maxLength: 12 }), damage, (records, { kind, at, noise }) => {
      const { bytes, ends } = segmentOf(records);
      const from = at % bytes.length;
      const to = { flip: from + 1, "cut off": bytes.length }[kind] ?? Math.min(bytes.length, from + noise.length);
      const part = { flip: [bytes[from] ^ (1 << (noise[0] % 8))], zero: noise.map(() => 0), noise }[kind] ?? [];
      const spoiled = Buffer.concat([
        bytes.subarray(0, from),
        Buffer.from(part).subarray(0, to - from),
        bytes.subarray(to),
      ]);

      const intact = records.filter((_, index) => spoiled.includes(bytes.subarray(ends[index - 1] ?? 0, ends[index])));
      expect(readBack(spoiled)).toEqual(intact.map(asRead));
      if (kind === "cut off") expect(readRecords(spoiled, SEED).isDamaged).toBe(false);
      if (kind === "flip" && from < (ends.at(-2) ?? 0)) expect(readRecords(spoiled, SEED).isDamaged).toBe(true);
    }),
    { numRuns: 500 },
  );
});

test("a body that holds a record of another segment does not pass for one", () => {
  const inner = segmentOf([{ partition: 0, offset: 1, key: "forged", value: "x" }], seedOf("another segment")).bytes;
  const { bytes } = segmentOf([{ partition: 0, offset: 0, key: "outer", value: inner }]);
  bytes[5] ^= 1;
  expect(readBack(bytes)).toEqual([]);
});

test("a record is checked again when its value is read", () => {
  const { bytes } = segmentOf([{ partition: 0, offset: 0, key: "a", value: "right" }]);
  expect(valueIn(bytes, SEED, "b")).toBeUndefined();
  bytes[bytes.length - 1] ^= 1;
  expect(valueIn(bytes, SEED, "a")).toBeUndefined();
});

test("records of any size follow each other whole", () => {
  const records = [10, 100_000, 90_000, 3_000_000, 10].map((size, offset) => {
    return { partition: 0, offset, key: "k", value: "€".repeat(size) };
  });
  const values = readBack(segmentOf(records).bytes).map(({ value }) => value.toString());
  expect(values.map((value, at) => value === records[at].value)).toEqual([true, true, true, true, true]);
});

test("format 1 keeps opening", () => {
  const bytes = Buffer.from("f57263fa5a8d2db8210000000300000000000000000070426b65790a76616c7565", "hex");
  expect(readBack(bytes)).toEqual([{ partition: 3, offset: 2 ** 40, key: "key", value: Buffer.from("value") }]);
});
