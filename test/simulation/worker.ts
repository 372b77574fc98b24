import { RunStats } from "../../src/actors/run-stats.js";
import { Supervisor } from "../../src/actors/supervisor.js";
import { AnswerLog } from "../../src/answer-log/answer-log.js";
import { unlessAborted } from "../../src/core/abort.js";
import { Outages } from "../../src/core/outage.js";
import { loggedRun } from "../../src/plan/answer-log.js";
import { createApi } from "../../src/plan/api.js";
import { RunLimits } from "../../src/plan/run-limits.js";
import { checkSource } from "../../src/plan/source-check.js";

const BATCH = 4;
const CREDIT = { readyRows: 4, unfinishedRows: 14, unfinishedBytes: 1e9, windowOffsets: 1000 };

/** The real supervisor, actors, layers of a call and answer log, in a process that can be paused and killed. */
export class Worker {
  state = "running";
  hasWoken = false;
  /** "call" or "write": the worker is killed in the middle of a turn, as it next does that. */
  diesAt;
  /** Those of the latest answer. */
  latestCalls = [];
  /** When the worker last got a partition. */
  tookAt;
  /** By partition. */
  readonly leases = new Map();
  private readonly deferred = [];
  private readonly stats = new RunStats();
  /** The results whose insert this worker has seen succeed. */
  private readonly stored = [];
  private supervisor;
  private lease;
  private rerun;

  readonly clock = {
    now: () => this.world.clock.now(),
    after: (delayMs, action) => {
      let isWanted = true;
      const fire = () => {
        if (this.state === "paused") this.deferred.push(fire);
        else if (this.state !== "dead" && isWanted) action();
      };
      const cancel = this.world.clock.after(delayMs, fire);
      return () => {
        isWanted = false;
        cancel();
      };
    },
  };

  constructor(
    readonly world,
    readonly group,
    readonly folder,
  ) {}

  sleep = (delayMs) => new Promise((resolve) => this.clock.after(delayMs, resolve));

  async start({ objects, sabotage, limits, rerun }) {
    const { world, folder } = this;
    const { plan } = world;
    const { replay } = this.group;
    const runtime = { clock: this.clock, log() {} };
    const log = (level, message) => level === "warn" && folder.audit.warned(message);
    const answerLog = folder && new AnswerLog(folder.seenBy(this), world.log.maxBytes, { ...runtime, log });
    this.rerun = rerun;
    const used = { limit: 0, maxCalls: 0 };
    const use = (name, count) => {
      used[name] += count;
      world.check(!(used[name] > limits[name]), `6: a worker went past its ${name}`);
    };
    const runLimits = new RunLimits(plan, limits, this.clock, () => {
      if (this.state !== "running") return;
      const { reached } = runLimits;
      // A row does not begin unless the calls that are left cover all its requests.
      const spare = reached === "maxCalls" ? plan.requests.length - 1 : 0;
      world.check(used[reached] >= limits[reached] - spare, `6: a worker stopped short of its ${reached}`);
      this.state = "stopping";
      this.supervisor.windUp();
      rerun();
    });
    const transport = (request) => {
      if (this.state === "dead") return new Promise(() => {});
      use("maxCalls", 1);
      const answer = world.api.answer(this, request);
      if (this.diesAt === "call") this.dieAsCallLeaves();
      return answer;
    };
    const { rowLimit, callBudget } = runLimits;
    const api = await createApi(plan, { hasEnd: false, share: () => 1, transport, callBudget, answerLog }, runtime);
    const source = {
      run: (lease, stop) => {
        this.lease = lease;
        return new Promise((resolve) => stop.addEventListener("abort", resolve));
      },
    };
    const onStored = (results) => this.stored.push(...results);
    const sinks = [
      world.leader.sinkFor(this, { description: "the leader", readsMayLag: true, onStored }),
      world.follower.sinkFor(this, { description: "the follower", batching: objects }),
    ];
    answerLog?.begin(loggedRun({ ...plan, replay }, sinks[0]));
    const checked = checkSource(plan, { description: "the topic" }, runtime);
    const identify = (partition, row) => {
      const task = checked.identify(partition, row);
      if (replay) task.revision = replay.revision;
      if (replay?.force) task.key = `${task.id} ${replay.revision}`;
      return task;
    };
    const own = { source, sinks, replay, identify, idsMayRepeat: !!plan.id, stats: this.stats, credit: CREDIT };
    const onResults = (results) => use("limit", results.length);
    this.supervisor = new Supervisor(sabotage({ ...plan, ...runtime, ...api, ...own, rowLimit, onResults, answerLog }));
    // A stop during a sink's outage ends in an error, as it should.
    const ended = (error) => {
      world.check(
        !(error instanceof Error) || /did not take the last/.test(error.message),
        `a worker failed: ${error?.stack}`,
      );
      answerLog?.close();
      this.state = "dead";
    };
    this.supervisor.run().then(ended, ended);
  }

  stop() {
    this.state = "stopping";
    this.supervisor.stop();
  }

  /** Another worker takes its place, unless one already has. */
  kill() {
    const isReplaced = this.state === "stopping";
    this.state = "dead";
    if (!isReplaced) this.rerun();
  }

  resume() {
    if (this.state !== "paused") return;
    this.state = "running";
    this.hasWoken = true;
    for (const fire of this.deferred.splice(0)) this.world.clock.after(0, fire);
  }

  take(partition) {
    const { world, group } = this;
    const outages = new Outages("Kafka", { clock: this.clock, log() {} });
    const ask = (signal, effect) => outages.waitOut(signal, () => unlessAborted(world.kafka.ask(this, effect), signal));
    const { length } = world.rows[partition];
    const storedBefore = [...world.leader.visible, ...this.stored];
    this.tookAt = world.clock.now();
    const held = { storedBefore, takenAt: this.tookAt, inFlight: new Set(), isFenced: false, isReleasing: false };
    const { stats } = this;
    async function* read(signal) {
      let next = await ask(signal, () => group.committed[partition]);
      // Like Kafka's reader, it first says where it begins.
      yield { rows: [], nextOffset: next, remaining: length - next, last: false };
      while (next < length) {
        const { uncalled } = stats.partitions.get(partition);
        world.check(
          uncalled < CREDIT.unfinishedRows,
          `6: partition ${partition} read on with ${uncalled} rows unfinished`,
        );
        const from = next;
        next = await ask(signal, () => Math.min(length, from + world.between(1, BATCH)));
        const rows = Array.from({ length: next - from }, (_, index) => world.rowAt(partition, from + index));
        yield { rows, nextOffset: next, remaining: length - next, last: false };
      }
    }
    const commit = (offset, signal) => ask(signal, () => held.isFenced || world.commit(group, partition, offset));
    this.leases.set(partition, Object.assign(held, this.lease({ id: partition, read, commit })));
  }

  give(partition) {
    const held = this.leases.get(partition);
    if (held.isReleasing) return;
    held.isReleasing = true;
    held.release().then(() => this.leases.delete(partition));
  }

  /** This turn's answer still counts as in flight, unless the call that leaves follows from it or has taken its slot. */
  private dieAsCallLeaves() {
    const { api, clock, plan } = this.world;
    const { before, lease } = api.calls.at(-1);
    for (const call of this.latestCalls) {
      const hasGoneOn = call === before || (call.lease === lease && lease.inFlight.size === plan.concurrency.limit);
      if (!hasGoneOn && call.receivedAt === clock.now()) call.receivedAt = undefined;
    }
    this.kill();
  }

  /** Checks a call as it starts, and gives what ends it. `places` has each row's partition and offset. */
  beganCall(places, givenUp) {
    const { world } = this;
    const { plan } = world;
    const { replay } = this.group;
    const [[partition]] = places;
    const { storedBefore, inFlight } = this.leases.get(partition);
    const isFinal = ({ ok, revision }) => !replay || revision === replay.revision || (ok && !replay.force);
    const call = { keys: places.map(([, offset]) => world.rows[partition][offset].key) };
    for (const [, offset] of places) {
      const id = world.idAt(partition, offset);
      // Under `id`, all the partitions of a worker know what it has stored.
      const known = plan.id ? [...storedBefore, ...this.stored] : storedBefore;
      world.check(
        !known.some((result) => result.request_id === id && isFinal(result)),
        `3: ${partition}/${offset} was stored, and was called again`,
      );
    }
    const running = [...inFlight].flatMap(({ keys }) => keys).concat(call.keys);
    world.check(plan.order !== "key" || new Set(running).size === running.length, "4: two calls of one key at once");
    world.check(inFlight.add(call).size <= plan.concurrency.limit, `6: ${inFlight.size} calls at once`);
    const ended = () => inFlight.delete(call);
    givenUp.addEventListener("abort", ended);
    return ended;
  }
}
