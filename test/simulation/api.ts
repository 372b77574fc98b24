// biome-ignore-all lint/suspicious/noThenProperty: a rule of the config has this key
import { CallError } from "../../src/http/exchange.js";

const FIRST = { name: "first", url: "http://simulated/{at}", timeout: "1h" };
const SECOND = { ...FIRST, name: "second", url: `${FIRST.url}?after={first.body.next}` };
const { name: _, ...ONLY } = FIRST;
const POLL = { when: "response.status == 202", then: "poll", wait: "50ms", deadline: "1h" };

/** The ways in which a row is called. `keys` has what each of its requests adds to the row's Idempotency-Key. */
export const SHAPES = {
  single: { keys: [""], request: ONLY },
  batch: { keys: [""], request: { ...ONLY, method: "POST", url: "http://simulated/", batch: { size: 3 } } },
  pages: {
    keys: ["", ".2", ".3"],
    request: { ...ONLY, paginate: { type: "cursor", items: "data", next: "next", param: "after" } },
  },
  list: { keys: [".first", ".second"], request: [FIRST, SECOND] },
  job: {
    keys: [".first", ".second"],
    request: [
      { ...FIRST, method: "POST" },
      { ...SECOND, response: { rules: [POLL] } },
    ],
  },
};

/** No two answers are alike, and a row's later request names the answer that it follows from. */
export class Api {
  /** One for each row of each request that arrived. */
  readonly calls = [];
  isDown = false;
  readonly keys;
  private readonly byRow = new Map();

  constructor(
    readonly world,
    readonly shape,
  ) {
    this.keys = SHAPES[shape].keys;
  }

  callsOf(row) {
    if (!this.byRow.has(row)) this.byRow.set(row, []);
    return this.byRow.get(row);
  }

  /** A row's fate shows in its second request, if it has one. A batch gets the worst status of its rows. */
  answer(worker, request) {
    const { world, shape } = this;
    if (this.isDown)
      return worker.sleep(2).then(() => Promise.reject(new CallError("connection", "refused", { unsent: true })));
    const [at, after] = request.path.slice(1).split("?after=call-");
    const names = shape === "batch" ? JSON.parse(request.body).map((row) => row.at) : [at];
    const places = names.map((name) => name.split("-").map(Number));
    const ended = worker.beganCall(places, request.signal);
    const calls = places.map((place) => this.note(worker, request, place, this.calls[after]));
    const [{ step, before, row }] = calls;
    const has = (fate, upTo = Number.POSITIVE_INFINITY) =>
      step === Math.min(1, this.keys.length - 1) && calls.some(({ row, nth }) => row.fate === fate && nth <= upTo);
    const isRunning =
      shape === "job" && before && this.callsOf(row).filter((call) => call.before === before).length < 3;
    const status = has("bad") ? 400 : has("flaky", 2) ? 500 : isRunning ? 202 : 200;
    const waitMs = world.between(5, 200) + (has("slow") ? Math.max(0, world.slowUntil - world.clock.now()) : 0);
    const body = JSON.stringify(shape === "batch" ? calls.map(({ text }) => text) : this.bodyOf(calls[0]));
    for (const call of calls) Object.assign(call, { status, stores: this.storedBodyOf(call, status, body) });
    // Any other answer only leads to another call for the same thing.
    const isFinal = status === 200 || (status === 400 && calls.length === 1);
    return worker.sleep(waitMs).then(() => {
      ended();
      if (isFinal && !request.signal.aborted) for (const call of calls) call.receivedAt = world.clock.now();
      worker.latestCalls = calls;
      return { status, body };
    });
  }

  private note(worker, request, [partition, offset], before) {
    const row = this.world.rows[partition][offset];
    const earlier = this.callsOf(row);
    const step = before ? before.step + 1 : 0;
    const call = {
      ...{ row, partition, offset, step, before, worker, group: worker.group, lease: worker.leases.get(partition) },
      number: this.calls.length,
      nth: earlier.filter((one) => one.step === step).length + 1,
      text: `${row.id} ${earlier.length + 1}`,
      key: request.headers["idempotency-key"],
      url: request.origin + request.path,
    };
    this.world.check(!before || before.row === row, `2: ${row.id} went on from another row's answer`);
    worker.folder?.audit.sent(call, earlier);
    this.calls.push(call);
    earlier.push(call);
    return call;
  }

  private bodyOf({ text, step, number }) {
    return { data: [text], next: step < this.keys.length - 1 ? `call-${number}` : null };
  }

  /** The `response_body` of a result that ends with this call. */
  private storedBodyOf(call, status, body) {
    if (this.shape === "batch" && status === 200) return JSON.stringify(call.text);
    if (this.shape !== "pages") return body;
    return JSON.stringify(chainOf(status === 200 ? call : call.before).map(({ text }) => text));
  }
}

/** A call, after those that it follows from. */
export function chainOf(call) {
  return call ? [...chainOf(call.before), call] : [];
}
