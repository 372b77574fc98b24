import fc from "fast-check";
import { expect, test } from "vitest";
import { MinuteNames, minuteAt } from "../../src/report/minutes.js";
import { parseTime } from "../../src/report/times.js";

const minute = (iso) => minuteAt(Date.parse(iso));

test.each([
  ["UTC", "2025-01-15T10:00:59.999Z", "2025-01-15_10-00"],
  ["Asia/Tehran", "2025-01-15T20:45:00Z", "2025-01-16_00-15"],
  ["Europe/Berlin", "2025-10-26T00:30:00Z", "2025-10-26_02-30"],
  ["Europe/Berlin", "2025-10-26T01:30:00Z", "2025-10-26_02-30_+0100"],
  ["Europe/Berlin", "2025-10-26T02:00:00Z", "2025-10-26_03-00"],
  ["America/St_Johns", "2025-11-02T04:45:00Z", "2025-11-02_01-15_-0330"],
])("in %s, %s is in the minute %s", (zone, time, name) => {
  expect(new MinuteNames(zone).nameOf(minute(time))).toBe(name);
});

test("around a change of the clocks, each minute has a name of its own, which leads back to it", () => {
  const changes = fc.constantFrom(
    ["Europe/Berlin", "2025-10-26T01:00Z"],
    ["Europe/Berlin", "2025-03-30T01:00Z"],
    ["Australia/Lord_Howe", "2025-04-05T15:00Z"],
    ["Asia/Tehran", "2022-09-21T19:30Z"],
  );
  fc.assert(
    fc.property(changes, fc.integer({ min: -90, max: 90 }), ([zone, change], distance) => {
      const [names, at] = [new MinuteNames(zone), minute(change) + distance];
      expect(names.minuteOf(names.nameOf(at))).toBe(at);
      expect(minuteAt(parseTime(names.nameOf(at), "--from", zone))).toBe(at);
    }),
  );
});

test.each(["2025-02-30T10:00", "10:00", "yesterday", "2025-03-30T02:30"])("the time %s is refused", (text) => {
  expect(() => parseTime(text, "--from", "Europe/Berlin")).toThrow(`--from is "${text}"`);
});
