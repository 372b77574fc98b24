import { Subject } from "rxjs";
import { TestScheduler } from "rxjs/testing";
import { expect, test } from "vitest";
import { admit } from "../../src/streams/admit.js";
import { gather } from "../../src/streams/gather.js";
import { onePerKey } from "../../src/streams/one-per-key.js";
import { Queue } from "../../src/streams/queue.js";
import { Slots } from "../../src/streams/slots.js";
import { range } from "../support/wait.js";

function marbles(body) {
  const scheduler = new TestScheduler((actual, expected) => expect(actual).toEqual(expected));
  scheduler.run((helpers) => body(helpers, scheduler));
}

test("admit emits what has gathered for each free slot, and lets go of its source", () => {
  marbles(({ cold, expectObservable, expectSubscriptions }) => {
    const slots = new Slots(() => 2);
    const source = cold("x--------", { x: [1, 2, 3, 4, 5] });
    cold("-----r--r").subscribe(() => slots.release());

    expectObservable(source.pipe(admit(slots, new Queue(), 2)), "-------!").toBe("(ab)-c", {
      a: [1, 2],
      b: [3, 4],
      c: [5],
    });
    expectSubscriptions(source.subscriptions).toBe("^------!");
  });
});

test("slots go to returning work first, and follow a limit that rises", () => {
  let limit = 0;
  const slots = new Slots(() => limit);
  const served = [];
  slots.request(() => served.push("new") > 0);
  slots.requestAgain(() => false);
  slots.requestAgain(() => served.push("returning") > 0);
  limit = 1;
  slots.offer();
  expect(served).toEqual(["returning"]);
  slots.release();
  expect(served).toEqual(["returning", "new"]);
});

test("onePerKey holds an item until its key is free, and lets go of both inputs", () => {
  marbles(({ cold, expectObservable, expectSubscriptions }) => {
    const source = cold("x----y-|", { x: ["a1", "a2", "b1", "a3"], y: ["b2", "-1", "-2"] });
    const finished = cold("--a-b", { a: "a1", b: "b1" });
    const keyOf = (item) => (item[0] === "-" ? undefined : item[0]);

    expectObservable(source.pipe(onePerKey(keyOf, finished))).toBe("x-a--y-|", {
      x: ["a1", "b1"],
      a: ["a2"],
      y: ["b2", "-1", "-2"],
    });
    expectSubscriptions(finished.subscriptions).toBe("^------!");
  });
});

test("gather batches from the first item on or until a batch is full, and flushes at the end", () => {
  marbles(({ cold, expectObservable }, scheduler) => {
    const after = (ms, action) => {
      const scheduled = scheduler.schedule(action, ms);
      return () => scheduled.unsubscribe();
    };
    expectObservable(cold("-ab----c|").pipe(gather({ after }, 3, () => 0))).toBe("----x---(y|)", {
      x: ["a", "b"],
      y: ["c"],
    });
    expectObservable(cold("-abc----|").pipe(gather({ after }, 3, () => 0.5))).toBe("--x---y-|", {
      x: ["a", "b"],
      y: ["c"],
    });
  });
});

test("gather cancels its timer when unsubscribed", () => {
  let timers = 0;
  const source = new Subject();
  const subscription = source.pipe(gather({ after: () => ++timers && (() => timers--) }, 3, () => 0)).subscribe();
  source.next(1);
  expect(timers).toBe(1);
  subscription.unsubscribe();
  expect(timers).toBe(0);
});

test("a queue keeps its order while it compacts", () => {
  const queue = new Queue();
  const taken = range(5000).flatMap((n) => {
    queue.push(n);
    return n % 10 === 0 ? [] : queue.shift();
  });
  expect(taken).toEqual(range(4500));
  expect(queue.size).toBe(500);
});
