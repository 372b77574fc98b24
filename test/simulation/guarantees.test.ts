import { expect, onTestFinished, test, vi } from "vitest";
import { AnswerLog } from "../../src/answer-log/answer-log.js";
import { Segments } from "../../src/answer-log/segments.js";
import { range } from "../support/wait.js";
import { simulate } from "./simulate.js";

/** SEED=123 runs that one alone, and SEEDS=10000 runs more. */
const { SEED, SEEDS = 500 } = process.env;
/** In these, another worker has stored the same id as a worker's latest insert, which the leader does not show yet. */
const PINNED = [418, 544];

test("guarantees 1 to 6 and the answer log hold through kills, rebalances, pauses, outages, lag and damaged disks", {
  timeout: 3_600_000,
}, async () => {
  for (const seed of SEED ? [Number(SEED)] : new Set([...PINNED, ...range(Number(SEEDS))])) {
    const { scenario, violations } = await simulate(seed);
    expect(violations, `SEED=${seed} fails: ${scenario}`).toEqual([]);
  }
});

test("a seed gives the same run each time", async () => {
  for (const seed of range(5)) expect(await simulate(seed)).toEqual(await simulate(seed));
});

test.each([
  ["is doubled", (results) => results.flatMap((one) => [one, { ...one, source_offset: one.source_offset + 100 }])],
  ["never reached the follower", (results) => results.slice(1)],
])("the audit sees a row that %s", async (violation, change) => {
  const { violations } = await simulate(0, (work) => {
    const [leader, follower] = work.sinks;
    const pack = (partition, results) => follower.pack(partition, change(results));
    return { ...work, sinks: [leader, { ...follower, pack }] };
  });
  expect(violations.join()).toContain(violation);
});

/** Each has what is violated, the method that is broken, and what runs in its place. */
const BROKEN_LOGS = {
  "writes late": [
    "was sent again",
    AnswerLog,
    "add",
    (log, add, args) => log.runtime.clock.after(100, () => add(...args)),
  ],
  "deletes early": [
    "was sent again",
    Segments,
    "sweep",
    (segments) => [...segments.all.values()].map((segment) => segment.hasStored && segments.remove(segment)),
  ],
  "ignores the series": [
    "from another revision",
    AnswerLog,
    "begin",
    (_, begin, [run]) => begin({ ...run, series: "0" }),
  ],
  "has no bound": ["pass the bound", Segments, "makeRoom", () => true],
  "never deletes": ["the folder still has", Segments, "sweep", () => {}],
};

test.each(Object.entries(BROKEN_LOGS))(
  "the audit sees a log that %s",
  async (_, [violation, { prototype }, name, broken]) => {
    const whole = prototype[name];
    const spy = vi.spyOn(prototype, name).mockImplementation(function (...args) {
      return broken(this, whole.bind(this), args);
    });
    onTestFinished(() => spy.mockRestore());
    let isSeen = false;
    for (let seed = 0; seed < 500 && !isSeen; seed++)
      isSeen = (await simulate(seed)).violations.join().includes(violation);
    expect(isSeen).toBe(true);
  },
);
