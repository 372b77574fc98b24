import { vi } from "vitest";
import { seeded } from "../../src/cli/generate/seeded.js";
import { checkConfig } from "../../src/config/load.js";
import { configSchema } from "../../src/config/schema.js";
import { compile } from "../../src/plan/plan.js";
import { range } from "../support/wait.js";
import { SHAPES } from "./api.js";
import { audit } from "./audit.js";
import { faultsOf } from "./faults.js";
import { Group } from "./group.js";
import { World } from "./world.js";

const TICK_MS = 400;
/** Faults begin before this. */
const FAULTS_MS = 4000;
/** Longer than a stop or a session takes. */
const SETTLE_MS = 10_000;
const SLOW_UNTIL_MS = 90_000;

const plans = new Map();

function planOf(choices) {
  const { order, concurrency, byId, shape, hasWhere } = choices;
  const config = {
    name: "sim",
    source: { type: "kafka", brokers: "simulated:1", topic: "rows" },
    request: SHAPES[shape].request,
    order,
    ...(order !== "partition" && { concurrency }),
    ...(byId && { id: "id" }),
    ...(hasWhere && { where: "row.isWanted" }),
    checkpoint: { rows: 6, interval: "300ms" },
    drain_timeout: "2s",
  };
  const key = JSON.stringify(choices);
  if (!plans.has(key)) plans.set(key, compile(checkConfig(config, "/", {}, configSchema), {}));
  return plans.get(key);
}

/** Under `id`, a third of the places hold a row that other places, in any partition, hold too. */
function drawRows(pick, { byId, hasWhere }) {
  const fates = [...Array(8).fill("ok"), "flaky", "bad", ...Array(hasWhere ? 6 : 0).fill("filtered")];
  const draw = (id, key) => ({ id, key, fate: pick(fates) });
  const shared = range(6).map((number) => draw(`shared-${number}`, `shared-${number % 2}`));
  return range(pick([1, 2, 3])).map((partition) =>
    range(pick([8, 16, 30])).map((offset) =>
      byId && pick([true, false, false])
        ? pick(shared)
        : draw(`${partition}-${offset}`, `${partition}-${pick(range(6))}`),
    ),
  );
}

function drawLog(pick) {
  const maxBytes = pick([1500, 6000, ...Array(6).fill(1 << 30)]);
  return pick([
    undefined,
    ...[true, true, true, false].map((isShared) => ({ isShared, isSmall: maxBytes < 1 << 30, maxBytes })),
  ]);
}

/**
 * Runs one seed, and gives what went wrong. Each line starts with its guarantee's number, or with "log". `sabotage` changes what a
 * worker is made of, to show that a fault would be seen.
 */
export async function simulate(seed, sabotage = (work) => work) {
  const random = seeded(seed);
  const pick = (options) => options[Math.floor(random() * options.length)];
  const jitter = vi.spyOn(Math, "random").mockImplementation(random);
  const choices = {
    order: pick(["none", "none", "key", "key", "partition"]),
    concurrency: pick([2, 5]),
    byId: random() < 0.4,
    shape: pick(["single", "single", "single", "batch", "batch", "pages", "list", "job"]),
    hasWhere: random() < 0.3,
  };
  const plan = planOf(choices);
  const rows = drawRows(pick, choices);
  // Each worker of a limited pipeline ends at its own limit, and the next takes over, as a rerun does.
  const limited = pick([undefined, undefined, undefined, "limit", "maxCalls"]);
  // A slow row also holds up its batch, and under `id` with an order the rows that wait behind a repeat of it.
  const maySlow = !limited && choices.shape !== "batch" && (!choices.byId || plan.order === "none");
  const slow = maySlow && random() < 0.4 ? Object.assign(rows[0][pick([0, 3])], { fate: "slow" }) : undefined;
  const log = drawLog(pick);
  const world = new World(random, rows, plan, SLOW_UNTIL_MS, choices.shape, log);
  const { clock, between } = world;
  const optionsOf = (group) => ({
    objects: { rows: 12, interval: pick([500, 3000]) },
    sabotage,
    limits: limited ? { [limited]: between(8, 40) } : {},
    rerun: () => add(group),
  });
  const add = (group) => group.add(optionsOf(group));

  const { graceful, harsh, ofLog } = faultsOf(world, pick, add);
  const isGentle = random() < 0.15;
  const kinds = Object.keys(graceful).concat(
    isGentle ? [] : [...Object.keys(harsh), "kill", "kill", "pause", "pause", "leader lags"],
  );
  const faults = range(between(1, 7)).map(() => pick(kinds));
  if (log && !isGentle && random() < 0.4) faults.push(...range(between(1, 3)).map(() => pick(Object.keys(ofLog))));
  for (const kind of faults) clock.after(between(0, FAULTS_MS), { ...graceful, ...harsh, ...ofLog }[kind]);
  const replay = random() < 0.25 ? { revision: 7, force: pick([true, false]) } : undefined;
  if (replay) clock.after(between(0, FAULTS_MS), () => add(new Group(world, replay)));
  await add(new Group(world));

  const runUntil = async (isDone, limitMs) => {
    while (clock.now() < limitMs && (clock.now() < FAULTS_MS + 7000 || !isDone())) {
      for (const group of world.groups) group.coordinate();
      await clock.run(clock.now() + TICK_MS);
    }
    return isDone();
  };
  const isHeldUp = (row, partition) =>
    !!slow && (row === slow || { key: row.key === slow.key, partition: partition === 0 }[plan.order]);
  const unhindered = rows.flatMap((own, partition) =>
    own.flatMap((row, offset) =>
      isHeldUp(row, partition) || row.fate === "filtered" ? [] : world.idAt(partition, offset),
    ),
  );
  const othersAreStored = () => unhindered.every((id) => world.follower.of(id).length > 0);
  const isAtEnd = () => world.groups.every((group) => group.isAtEnd);
  if (slow) {
    world.check(await runUntil(othersAreStored, SLOW_UNTIL_MS), "4: rows were held up");
    await clock.run(SLOW_UNTIL_MS);
  }
  world.check(await runUntil(isAtEnd, 2 * SLOW_UNTIL_MS), "1: the end was not committed");
  if (log && world.violations.length === 0) {
    const stopAll = async () => {
      for (const { workers } of world.groups)
        for (const worker of workers) Object.assign(worker, { diesAt: undefined }).state === "running" && worker.stop();
      await clock.run(clock.now() + SETTLE_MS);
    };
    await clock.run(clock.now() + SETTLE_MS);
    await stopAll();
    // What a worker leaves as it dies, or on a machine that loses the partition, waits for the partition's next start there.
    if (log.isShared && faults.every((kind) => !(kind in ofLog || /kill|pause/.test(kind))))
      world.folders[0].audit.checkEmpty("with every row committed");
    for (const folder of world.folders.filter(({ files }) => files.size > 0)) {
      for (const group of world.groups) await group.add({ ...optionsOf(group), limits: {} }, folder);
      for (const group of world.groups) group.coordinate();
      await clock.run(clock.now() + SETTLE_MS);
      await stopAll();
      folder.audit.checkEmpty("after one more run");
    }
  }
  jitter.mockRestore();

  audit(world, isGentle, limited);
  const scenario = JSON.stringify({ ...choices, log, limited, replay, faults });
  return { scenario, violations: world.violations, trace: world.api.calls.map(({ row }) => row.id).join() };
}
