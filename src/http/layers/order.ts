// A layer adds one policy to a call. Each has a file here, and an entry below or, if users place it, in listed.ts.

import type { CallContext } from "../context.js";
import type { Middleware, Send } from "../exchange.js";
import type { RequestOptions } from "../request/options.js";
import type { RequestBuilder } from "../request/request-builder.js";
import { mayPoll } from "../rules/options.js";
import { usersMiddleware } from "../user-code.js";
import { cache } from "./cache.js";
import type { CallBudget } from "./call-budget.js";
import { createListed } from "./listed.js";
import { type CallObserver, meter } from "./meter.js";
import { paginate } from "./paginate.js";
import { poll } from "./poll.js";
import { redirects } from "./redirects.js";
import { retry } from "./retry.js";

export interface LayerParts {
  options: RequestOptions;
  builder: RequestBuilder;
  context: CallContext;
  auth: { renew: Middleware; sign: Middleware } | undefined;
  middleware?: Middleware[];
  loggedAnswers?: Middleware | undefined;
  /** Set by `rowcall try`, which neither retries nor pauses. */
  trial?: { inspect: Middleware; judged?(context: CallContext, options: RequestOptions): Middleware; dry: boolean };
  observe: CallObserver;
  callBudget?: CallBudget | undefined;
  sendElsewhere: Send;
}

/** Runs once. Returns false or undefined if the layer is off. */
export type Layer = (parts: LayerParts) => Middleware | Middleware[] | Promise<Middleware[]> | false | undefined;

/** From the outside in. EVERY_ORIGIN and the transport follow. */
export const LAYERS: Layer[] = [
  // Outermost, so that a hit skips all pages, retries and rate limits.
  ({ options, context }) => options.cache && cache(options.cache, context),
  // Outside retry, so that each page is retried by itself.
  ({ options, context }) => options.paginate && paginate(options.paginate, options.response.max_size, context),
  // Inside paging, so that a row goes on from its last page. Outside every limit, since a logged answer costs no call.
  ({ loggedAnswers }) => loggedAnswers,
  // Listed before retry: sees a call once.
  ({ options, context }) => createListed(options.middleware, "before", context),
  // Outside retry, so that each poll has attempts of its own.
  ({ options, context }) => mayPoll(options.response.rules) && poll(context),
  // With the throttle and the circuit breaker. Every layer below runs again for each attempt.
  ({ options, builder, context, trial }) => !trial && retry(options, builder.origin, context),
  // In place of retry and the breaker, so that `try` shows each verdict.
  ({ trial, context, options }) => trial?.judged?.(context, options),
  // Outside auth, so that a redirect to another origin gets no credentials.
  ({ options, builder: { isAllowed }, context, sendElsewhere }) =>
    redirects({ limit: options.redirects, isAllowed, sendElsewhere }, context),
  // Outside a rate limit, so that calls that waited for a token do not leave in a burst.
  ({ auth }) => auth?.renew,
  // Listed after retry: sees every attempt and resend, so a rate limit counts them all.
  ({ options, context }) => createListed(options.middleware, "after", context),
  // A program's middleware goes inside the config's.
  ({ middleware }) => middleware?.map(usersMiddleware),
  // Late, so that credentials are fresh and no middleware sees them.
  ({ auth }) => auth?.sign,
];

/** The innermost layers. A redirect to another origin passes only these. */
export const EVERY_ORIGIN: Layer[] = [
  // After signing, so that `try` shows what is sent.
  ({ trial }) => trial?.inspect,
  // Inside every layer that waits, so that nothing leaves after a `stop`.
  ({ context }) => context.retryAfterGate.guard,
  // Inside every layer that sends again, so that it sees each call. Outside the meter, which counts only what is sent.
  ({ callBudget }) => callBudget?.layer,
  // Next to the transport, so that latency excludes other layers.
  ({ context, observe }) => meter(context, observe),
];
