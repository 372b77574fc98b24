import type { Runtime } from "../core/runtime.js";
import { type Caller, createCaller } from "../http/caller.js";
import { CircuitBreaker } from "../http/circuit-breaker.js";
import { chain, type Middleware } from "../http/exchange.js";
import { createMiddleware } from "../http/middleware/index.js";
import { Transport } from "../http/transport.js";
import type { Plan } from "./plan.js";

export interface ApiOptions {
  hasEnd: boolean;
  /** Replaces retries and waiting, and sees each request as it is sent. For trying a pipeline out. */
  inspect?: Middleware;
}

export interface Api {
  call: Caller;
  close(): Promise<void>;
}

/** Wires a plan's request: template → middleware → transport. */
export function createApi({ request, secrets }: Plan, { hasEnd, inspect }: ApiOptions, runtime: Runtime): Api {
  const { clock } = runtime;
  if (!request) return { call: createCaller(undefined, secrets, clock), close: async () => {} };
  const { options, builder } = request;
  const transport = new Transport({ timeoutMs: options.timeout, maxBodyBytes: options.response.max_size }, clock);
  const breaker =
    options.circuit_breaker && new CircuitBreaker(builder.origin, options.circuit_breaker, { ...runtime, hasEnd });

  const layers = options.middleware.flatMap((listed): Middleware[] => {
    const middleware = createMiddleware(listed, runtime);
    if (listed.type !== "retry") return [middleware];
    if (inspect) return [];
    // The breaker is directly inside retry, which so never sees the failures of an outage.
    return breaker ? [middleware, breaker.send.bind(breaker)] : [middleware];
  });
  const send = chain(inspect ? [...layers, inspect] : layers, transport.send);
  return { call: createCaller({ builder, send }, secrets, clock), close: () => transport.close() };
}
