import { expect, test } from "vitest";
import { advanced, byField, byLog } from "../../src/refresh/row-order.js";

const log = byLog();
const record = (partition, offset, time, epoch = 1, origin = "topic") =>
  log.placeOf({ row: { offset, time } }, { id: partition, origin, epochs: { at: () => epoch } });

test.for([
  ["a higher offset, whatever its time", record(0, 9, 10), record(0, 5, 20)],
  ["a lower offset in a log that was cut", record(0, 5, 10, 2), record(0, 9, 20)],
  ["a later time in another partition", record(0, 5, 20), record(1, 9, 10)],
  ["the same time in a higher partition", record(1, 5, 20), record(0, 9, 20)],
  ["a later time in a topic that was made again", record(0, 5, 20, 1, "new"), record(0, 9, 10)],
])("the later record has %s", ([, later, earlier]) => {
  expect(log.compare(later, earlier)).toBeGreaterThan(0);
  expect(log.compare(earlier, later)).toBeLessThan(0);
  expect(log.compare(later, later)).toBe(0);
});

test("records whose times go back win only once, however often they are read", () => {
  const records = [record(1, 0, 20), record(0, 0, 30), record(0, 1, 10)];
  const stored = records.reduce((before, place) => advanced(place, before));
  expect(records.map((place) => Math.sign(log.compare(place, stored)))).toEqual([-1, -1, 0]);
});

test("a record with a time far ahead keeps out no later record", () => {
  const stored = advanced(record(0, 0, Date.parse("2099-01-01")), undefined);
  expect(log.compare(record(1, 0, Date.now() + 1), stored)).toBeGreaterThan(0);
});

test.for([
  [10, 9],
  ["9007199254740993", "9007199254740992"],
  ["2025-01-02", "2024-12-31"],
  ["2025-01-01T10:00:00.5Z", "2025-01-01T10:00:00Z"],
])("a row that changed at %s is later than one at %s", (values) => {
  const order = byField("AT", 1);
  const [later, earlier] = values.map((at) => order.placeOf({ fields: { at } }));
  expect([order.compare(later, earlier), order.compare(earlier, later)].map(Math.sign)).toEqual([1, -1]);
});
