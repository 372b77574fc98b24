import { expect, test } from "vitest";
import { inGroup } from "../../src/core/in-turns.js";
import { range, until } from "../support/wait.js";

test("actions run in order and in groups, and what one group plans comes before the next", async () => {
  const seen = [];
  for (const id of range(100))
    inGroup(() => {
      seen.push(id);
      if (id === 0) setImmediate(() => seen.push("planned"));
    });
  expect(seen).toEqual([]);
  await until(() => seen.length === 101, 1);

  expect(seen.filter((id) => id !== "planned")).toEqual(range(100));
  expect(seen.indexOf("planned")).toBeGreaterThan(1);
  expect(seen.indexOf("planned")).toBeLessThan(50);
});
