import { expect, test } from "vitest";
import { castOf } from "../../../src/clients/iceberg/cast.js";
import { hashOf, transformOf } from "../../../src/clients/iceberg/partitions/transforms.js";
import { scalarOf } from "../../../src/clients/iceberg/types.js";

const BYTES = Buffer.of(0, 1, 2, 3);

function typed(name, value) {
  const type = scalarOf(name);
  return [type, typeof value === "string" ? castOf({ kind: "string" }, type, "c")(value) : value];
}

// Appendix B of Iceberg's specification.
test.each([
  ["int", "34", 2017239379],
  ["long", "34", 2017239379],
  ["decimal(9, 2)", "14.20", -500754589],
  ["date", "2017-11-16", -653330422],
  ["time", 81_068_000_000n, -662762989],
  ["timestamp", "2017-11-16T22:31:08", -2047944441],
  ["timestamptz", "2017-11-16T14:31:08-08:00", -2047944441],
  ["string", "iceberg", 1210000089],
  ["uuid", "f79c3e09-677c-4bbd-a479-3f349cb785e7", 1488055340],
  ["fixed[4]", BYTES, -188683207],
  ["binary", BYTES, -188683207],
])("the %s %s has the hash that the specification gives", (name, given, hash) => {
  const [type, value] = typed(name, given);
  expect(hashOf(type, value)).toBe(hash);
  expect(transformOf("bucket[1000]", type).apply(value)).toBe((hash < 0 ? hash + 2 ** 31 : hash) % 1000);
});

test.each([
  // The specification's examples.
  ["truncate[10]", "int", "1", 0, "0"],
  ["truncate[10]", "int", "-1", -10, "-10"],
  ["truncate[10]", "long", "1", 0n, "0"],
  ["truncate[10]", "long", "-1", -10n, "-10"],
  ["truncate[50]", "decimal(9, 2)", "10.65", 1050n, "10.50"],
  ["truncate[3]", "string", "iceberg", "ice", "ice"],
  ["truncate[3]", "binary", Buffer.of(1, 2, 3, 4, 5), Buffer.of(1, 2, 3), "AQID"],
  // Edges.
  ["truncate[10]", "int", "-10", -10, "-10"],
  ["truncate[50]", "decimal(9, 2)", "-0.01", -50n, "-0.50"],
  ["truncate[2]", "string", "𝄞𝄞𝄞", "𝄞𝄞", "𝄞𝄞"],
  ["year", "date", "2017-11-16", 47, "2017"],
  ["month", "date", "2017-11-16", 574, "2017-11"],
  ["day", "timestamptz", "2017-11-16T23:00:00-08:00", 17487, "2017-11-17"],
  ["hour", "timestamp", "2017-11-16T22:31:08", 419686, "2017-11-16-22"],
  ["year", "timestamp", "1969-12-31T23:59:59.999999", -1, "1969"],
  ["month", "timestamp", "1969-12-31T23:59:59.999999", -1, "1969-12"],
  ["day", "timestamp", "1969-12-31T23:59:59.999999", -1, "1969-12-31"],
  ["hour", "timestamp", "1969-12-31T23:59:59.999999", -1, "1969-12-31-23"],
  ["hour", "timestamp", "1969-12-31T23:00:00", -1, "1969-12-31-23"],
  ["month", "date", "0001-01-01", -23628, "0001-01"],
  ["year", "date", "9999-12-31", 8029, "9999"],
])("%s of the %s %s", (name, typeName, given, expected, shown) => {
  const [type, value] = typed(typeName, given);
  const { apply, show } = transformOf(name, type);
  expect([apply(value), show(apply(value))]).toEqual([expected, shown]);
});

test.each([
  ["hour", "date"],
  ["day", "string"],
  ["bucket[4]", "double"],
  ["bucket[4]", "boolean"],
  ["bucket[0]", "int"],
  ["truncate[4]", "uuid"],
  ["truncate[4]", "time"],
  ["zorder", "int"],
])("there is no %s of a %s", (name, type) => {
  expect(transformOf(name, scalarOf(type))).toBeUndefined();
});
