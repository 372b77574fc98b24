import { backoffMs, sleep } from "./clock.js";
import { isDenied, OutageError } from "./errors.js";
import type { Runtime } from "./runtime.js";

const REMINDER_MS = 30_000;

/** Lets any number of callers wait out one service's outages, and logs each outage once, with reminders. */
export class Outages {
  /** Whether a denied right is waited out too. Otherwise it is thrown, like any other error. */
  waitsForRights = false;
  private since: number | undefined;
  private loggedAt = 0;
  private waiting = 0;

  constructor(
    readonly service: string,
    private readonly runtime: Runtime,
  ) {}

  /** Repeats `action` for as long as it throws an OutageError. */
  async waitOut<T>(signal: AbortSignal, action: () => Promise<T>): Promise<T> {
    let failures = 0;
    let value: T;
    try {
      for (;;) {
        try {
          value = await action();
          break;
        } catch (error) {
          signal.throwIfAborted();
          if (!(error instanceof OutageError || (this.waitsForRights && isDenied(error)))) {
            this.count(error);
            throw error;
          }
          if (failures++ === 0) this.waiting++;
          this.seen(error as Error);
        }
        await sleep(this.runtime.clock, backoffMs(failures, 100, 2000), signal);
      }
    } finally {
      if (failures > 0) this.waiting--;
      // If the last waiter was aborted, nobody is left to notice the outage end.
      if (signal.aborted && this.waiting === 0) this.runtime.metrics?.outages.delete(this);
    }
    if (this.waiting === 0) this.ended();
    return value;
  }

  seen(error: Error): void {
    const now = this.runtime.clock.now();
    this.runtime.metrics?.outages.add(this);
    this.count(error);
    if (this.since !== undefined && now - this.loggedAt < REMINDER_MS) return;
    this.since ??= now;
    this.loggedAt = now;
    this.runtime.log("warn", `waiting for ${this.service}: ${error.message}`);
  }

  ended(): void {
    if (this.since === undefined) return;
    const seconds = Math.round((this.runtime.clock.now() - this.since) / 100) / 10;
    this.since = undefined;
    this.runtime.metrics?.outages.delete(this);
    this.runtime.log("info", `${this.service} is back`, { seconds });
  }

  private count(error: unknown): void {
    this.runtime.metrics?.sinks.get(this.service)?.failed(error);
  }
}
