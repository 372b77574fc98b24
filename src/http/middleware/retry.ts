import { z } from "zod";
import { duration, integer } from "../../config/values.js";
import { backoffMs, sleep } from "../../core/clock.js";
import type { Runtime } from "../../core/runtime.js";
import { asOutcome, CallError, type Middleware, unwrap } from "../exchange.js";
import { retryAfterMs } from "../retry-after.js";

export const retryOptions = z.strictObject({
  type: z.literal("retry"),
  attempts: integer(1, 100).default(5).describe("Calls for one row, the first included"),
  delay: duration.prefault("250ms").describe("The longest wait before the first retry. It doubles with each"),
  max_delay: duration.prefault("30s").describe("Where the doubling stops"),
  max_retry_after: duration.prefault("60s").describe("A longer Retry-After is cut to this"),
  statuses: z.array(integer(300, 599)).default([408, 429, 500, 502, 503, 504]).describe("Answers that are retried"),
});

/** Tries again after a connection error, a timeout or one of `statuses`. A waiting row gives up its call slot. */
export function retry(options: z.infer<typeof retryOptions>, { clock }: Runtime): Middleware {
  const statuses = new Set(options.statuses);
  return async (request, next) => {
    for (let attempt = 1; ; attempt++) {
      const outcome = await next(request).catch(asOutcome);
      const failed = outcome instanceof CallError;
      if (attempt >= options.attempts || !(failed ? outcome.isTransient : statuses.has(outcome.status))) {
        return unwrap(outcome);
      }
      const askedMs = Math.min((failed ? undefined : retryAfterMs(outcome)) ?? 0, options.max_retry_after);
      const waitMs = Math.max(askedMs, backoffMs(attempt, options.delay, options.max_delay));
      await request.turn.aside(sleep(clock, waitMs, request.signal));
    }
  };
}
