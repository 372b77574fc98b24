import fc from "fast-check";
import { parquetReadObjects } from "hyparquet";
import { compressors } from "hyparquet-compressors";
import { expect, test } from "vitest";
import { castOf } from "../../../src/clients/iceberg/cast.js";
import { DataFile } from "../../../src/clients/iceberg/data-file.js";
import { recordFromIceberg, schemaOf } from "../../../src/clients/iceberg/types.js";
import { RangeSet } from "../../../src/sinks/iceberg/range-set.js";
import { decimalText } from "../../../src/types/decimals.js";
import { range } from "../../support/wait.js";

test("spans are a set, also after they are joined and written", () => {
  const numbers = fc.array(fc.nat(400), { maxLength: 300, size: "max" });
  fc.assert(
    fc.property(numbers, numbers, fc.constantFrom(0, 1.8e15), (a, b, base) => {
      const [one, other] = [a, b].map((own) => RangeSet.of(own.map((n) => n + base)));
      const spans = RangeSet.parse(`${one.with(other)}`);
      expect(range(402).filter((n) => spans.has(n + base))).toEqual([...new Set([...a, ...b])].sort((x, y) => x - y));
    }),
  );
});

test("a cast between decimals and integers keeps the number, and fails only where it must", () => {
  const scale = fc.nat(6);
  fc.assert(
    fc.property(
      fc.bigInt({ min: -(10n ** 12n), max: 10n ** 12n }),
      fc.nat(6),
      scale,
      scale,
      fc.integer({ min: 6, max: 20 }),
      (digits, zeros, from, to, precision) => {
        const scaled = digits * 10n ** BigInt(zeros);
        const cast = castOf(
          { kind: "decimal", precision: 38, scale: from },
          { kind: "decimal", precision, scale: to },
          "price",
        );
        const [times, divisor] = [scaled * 10n ** BigInt(to), 10n ** BigInt(from)];
        const fits = times % divisor === 0n && String(times / divisor).replace("-", "").length <= precision;
        if (fits) expect(cast(decimalText(scaled, from))).toBe(times / divisor);
        else expect(() => cast(decimalText(scaled, from))).toThrow('"price"');
      },
    ),
  );
});

test.each([
  [{ kind: "long" }, "double", "9007199254740993", undefined],
  [{ kind: "long" }, "double", 5, 5],
  [{ kind: "double" }, "float", 0.1234567891, undefined],
  [{ kind: "double" }, "long", 1.5, undefined],
  [{ kind: "timestamp", digits: 9 }, "timestamptz", "1970-01-01 00:00:00.000001001", undefined],
  [{ kind: "timestamp", digits: 3 }, "timestamp", "1970-01-01 00:00:00.001", 1000n],
  [{ kind: "timestamp", digits: 6 }, "date", "1970-01-02 00:00:01.000000", undefined],
  [{ kind: "string" }, "date", "1970-01-02", 1],
  [{ kind: "string" }, "int", "12 apples", undefined],
  [{ kind: "int" }, "boolean", 2, undefined],
  [{ kind: "string" }, "string", null, undefined],
])("%j to %s: %j", (from, type, value, expected) => {
  const [to] = recordFromIceberg([{ id: 1, name: "c", required: true, type }], "t").fields;
  const cast = () => castOf(from, to.type, "c")(value);
  if (expected === undefined) expect(cast).toThrow('column "c"');
  else expect(cast()).toBe(expected);
});

test("a new table's schema gives each field an id of its own, and can hold the type that it was made from", () => {
  const field = (name, type) => ({ name, type, aliases: [] });
  const { type } = fc.letrec((tie) => ({
    type: fc.oneof(
      { maxDepth: 3 },
      fc.constantFrom(
        ...["int", "long", "string", "uuid", "bytes", "date", "double", "boolean"].map((kind) => ({ kind })),
      ),
      fc.record({ kind: fc.constantFrom("array", "map"), of: tie("type") }),
      fc
        .array(tie("type"), { minLength: 1, maxLength: 3 })
        .map((types) => ({ kind: "record", fields: types.map((one, at) => field(`f${at}`, one)) })),
    ),
  }));
  fc.assert(
    fc.property(type, (given) => {
      const { schema, lastColumnId } = schemaOf([field("c", given)]);
      const ids = [...JSON.stringify(schema.fields).matchAll(/id":(\d+)/g)].map(([, id]) => Number(id));
      expect(ids.sort((a, b) => a - b)).toEqual(range(lastColumnId, 1));
      expect(castOf(given, recordFromIceberg(schema.fields, "t").fields[0].type, "c")(null)).toBe(null);
    }),
  );
});

test("a flat file gives another reader its values back, with nulls, over any pages", async () => {
  const long = fc.bigInt({ min: -(2n ** 63n), max: 2n ** 63n - 1n });
  const values = {
    boolean: fc.boolean(),
    int: fc.integer(),
    long,
    double: fc.double(),
    string: fc.string({ unit: "grapheme", maxLength: 60 }),
  };
  const fields = Object.keys(values).map((type, at) => ({ id: at + 1, name: type, required: at === 1, type }));
  const row = fc.tuple(...fields.map(({ type, required }) => (required ? values[type] : fc.option(values[type]))));
  const property = fc.asyncProperty(
    fc.array(fc.array(row, { minLength: 1, maxLength: 20 }), { minLength: 1 }),
    async (pages) => {
      const output = new DataFile(recordFromIceberg(fields, "t"), { location: "" });
      for (const rows of pages) await output.add(fields.map((_, at) => rows.map((one) => one[at])));
      const rows = await parquetReadObjects({
        file: new Uint8Array((await output.finish()).content).buffer,
        compressors,
      });
      expect(rows.map(Object.values)).toEqual(pages.flat());
    },
  );
  await fc.assert(property, { numRuns: 50 });
});
