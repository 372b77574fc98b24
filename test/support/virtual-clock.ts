import { setImmediate as settle } from "node:timers/promises";

/** Time that passes only in `run`, from one timer to the next. */
export function virtualClock() {
  let now = 0;
  const timers = [];
  const clock = {
    now: () => now,
    after(delayMs, action) {
      const timer = { at: now + delayMs, action };
      timers.splice(timers.findLastIndex(({ at }) => at <= timer.at) + 1, 0, timer);
      return () => {
        timer.action = () => {};
      };
    },
    /** For code with no promises in it. */
    runSync(untilMs) {
      while (step(untilMs));
    },
    async run(untilMs) {
      do await settle();
      while (step(untilMs));
    },
  };
  function step(untilMs) {
    const timer = timers[0]?.at <= untilMs ? timers.shift() : undefined;
    now = timer?.at ?? untilMs;
    timer?.action();
    return timer !== undefined;
  }
  return clock;
}

/** The most of these rising times that any span of one second holds. */
export function busiestSecond(times) {
  let start = 0;
  return times.reduce((most, time, index) => {
    while (times[start] <= time - 1000) start++;
    return Math.max(most, index - start + 1);
  }, 0);
}
