import { expect, test } from "vitest";
import { denied, FatalError } from "../../src/core/errors.js";
import { startApi } from "../support/api.js";
import { startRows } from "../support/in-process.js";
import { gate } from "../support/wait.js";

/** Two rows, in a batch each. The sink throws `error` at its nth store. Gives the offsets that it has stored. */
async function runWithRefusal(nth, error, waitsForRights) {
  const firstStored = gate();
  const api = await startApi(({ id }) => (id === "1" ? firstStored.opened : undefined));
  const stored = [];
  let stores = 0;
  async function store(results) {
    firstStored.open();
    if (++stores === nth) throw error;
    stored.push(...results.map(({ source_offset }) => source_offset));
  }
  const { done } = await startRows(
    2,
    { request: { url: `${api.url}/{id}` } },
    { work: { waitsForRights, sink: { store } } },
  );
  await done;
  return stored;
}

const noRight = () => new FatalError("cannot store", { cause: denied(new Error("no right")) });

test("a right that a sink takes away is waited for", async () => {
  expect(await runWithRefusal(2, noRight(), true)).toEqual([0, 1]);
});

test.each([
  ["a right that was never there", 1, noRight(), true],
  ["a right that is taken from a run with an end", 2, noRight(), false],
  ["any other refusal", 2, new FatalError("cannot store"), true],
])("%s ends the run", async (_, nth, error, waitsForRights) => {
  await expect(runWithRefusal(nth, error, waitsForRights)).rejects.toThrow("cannot store");
});
