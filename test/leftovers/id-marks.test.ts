import { expect, test } from "vitest";
import { IdMarks } from "../../src/leftovers/id-marks.js";
import { requestId } from "../../src/rows/identify.js";
import { range } from "../support/wait.js";

test.each([
  ["in memory", undefined],
  ["when full tables move to a file", 2048],
])("each id keeps its latest mark %s", (_, mostSlots) => {
  const marks = new IdMarks(mostSlots);
  const ids = range(8000).map((number) => requestId(String(number)));
  for (const id of ids.slice(0, 6000)) marks.set(id, 1);
  for (const id of ids.slice(0, 3000)) marks.set(id, 2);

  expect(ids.map((id) => marks.get(id)).join("")).toBe("2".repeat(3000) + "1".repeat(3000) + "0".repeat(2000));
  marks.close();
});

test("each id keeps its latest numbers, in memory and in the file", () => {
  const marks = new IdMarks(2048, 2);
  const ids = range(6000).map((number) => requestId(String(number)));
  for (const round of [0, 1]) for (const at of range(5000 - 2500 * round)) marks.set(ids[at], 1, [round, at]);

  const expected = ids.map((_, at) => (at < 5000 ? `${at < 2500 ? 1 : 0},${at}` : undefined));
  expect(ids.map((id) => marks.numbersOf(id)?.join())).toEqual(expected);
  marks.close();
});
