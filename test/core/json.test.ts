import fc from "fast-check";
import { expect, test } from "vitest";
import { parseJson, printJson } from "../../src/core/json.js";

test("any integer keeps its digits", () => {
  fc.assert(
    fc.property(fc.oneof(fc.bigInt(), fc.bigInt(2n ** 53n - 9n, 2n ** 53n + 9n)), (n) => {
      expect(printJson(parseJson(`{"a": [ ${n} ]}`))).toBe(`{"a":[${n}]}`);
    }),
  );
});

test.each(["1e400", "0.1234567890123456789", "-4503599627370497", "1e-400"])("%s is printed as it was read", (text) => {
  expect(printJson(parseJson(`[${text}]`))).toBe(`[${text}]`);
});

test("any JSON means the same after reading and printing", () => {
  fc.assert(
    fc.property(fc.json(), (text) => {
      const withLongNumber = `[12345678901234567890,${text}]`;
      expect(JSON.stringify(JSON.parse(printJson(parseJson(withLongNumber))))).toBe(
        JSON.stringify(JSON.parse(withLongNumber)),
      );
    }),
  );
});
