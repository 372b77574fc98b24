import { LRUCache } from "lru-cache";
import { unlessAborted } from "../../core/abort.js";
import { RowError } from "../../core/errors.js";
import type { CallContext } from "../context.js";
import { type CallStats, echoedIn, type HttpRequest, type HttpResponse, type Middleware } from "../exchange.js";
import type { CacheOptions } from "./cache-options.js";

const ENTRY_OVERHEAD_BYTES = 1000;

/** Reuses successful answers to equal GETs, and lets equal GETs in flight share one call with its retries. */
export function cache({ ttl, max_size }: CacheOptions, { clock, judge, secrets }: CallContext): Middleware {
  const kept = new LRUCache<string, { response: HttpResponse; startedAt: number; expiresAt: number }>({
    maxSize: max_size,
    sizeCalculation: ({ response }, key) => response.body.length + key.length + ENTRY_OVERHEAD_BYTES,
  });
  const inFlight = new Map<string, { call: Promise<HttpResponse>; startedAt: number; callStats: CallStats }>();

  return async (request, next) => {
    if (request.method !== "GET" || request.body !== undefined) return next(request);
    const key = keyOf(request);
    const { freshSince = Number.NEGATIVE_INFINITY } = request;
    for (;;) {
      const entry = kept.get(key);
      if (entry && entry.expiresAt > clock.now() && entry.startedAt >= freshSince) return entry.response;
      const shared = inFlight.get(key);
      if (!shared || shared.startedAt < freshSince) break;
      shared.callStats.rows = (shared.callStats.rows ?? 1) + 1;
      // The slot is released, because the row that makes the call may need this slot for a retry.
      const outcome = await request.slot.releaseDuring(
        unlessAborted(shared.call.catch(unlessAbandoned), request.signal),
        request.signal,
      );
      if (outcome instanceof RowError) throw outcome;
      if (outcome) return outcome;
    }

    const startedAt = clock.now();
    const call = next(request);
    inFlight.set(key, { call, startedAt, callStats: request.callStats });
    try {
      const response = await call;
      const isLatest = (kept.peek(key)?.startedAt ?? startedAt) <= startedAt;
      if (judge(request, response).action === "ok" && !response.failure && isLatest) {
        // A copy, as the body may be a slice of a much larger read. The parsed body would not count toward max_size.
        const body = Buffer.from(Uint8Array.from(response.body).buffer);
        const echoed = echoedIn(response, secrets);
        kept.set(key, {
          response: { ...response, body, echoed, value: undefined },
          startedAt,
          expiresAt: clock.now() + ttl,
        });
      }
      return response;
    } finally {
      if (inFlight.get(key)?.call === call) inFlight.delete(key);
    }
  };
}

/** A call that was given up with its partition has no outcome to share. */
function unlessAbandoned(error: unknown): RowError | undefined {
  return error instanceof RowError ? error : undefined;
}

function keyOf({ origin, path, headers }: HttpRequest): string {
  return JSON.stringify([
    origin,
    path,
    { ...headers, "idempotency-key": undefined, traceparent: undefined, tracestate: undefined },
  ]);
}
