// Adds credentials to requests. index.ts lists the kinds of auth. Those that fetch a token or log in share token-auth.ts.

import { unlessAborted } from "../../core/abort.js";
import type { Live } from "../../core/files/live-files.js";
import type { HttpRequest, HttpResponse, Middleware, Send } from "../exchange.js";
import { type Verdict, wantsRenewal } from "../rules/verdict.js";

export const MAX_RESENDS = 3;

export interface Auth {
  /** Returns the request with credentials. It is called for each attempt, just before sending. */
  sign(request: HttpRequest): HttpRequest | Promise<HttpRequest>;
  /** Called with a signed request that got a 401 or met a `renew` rule. Returning true sends it again, with no attempt used. */
  renew?(refused: HttpRequest, earlierRefusals: number): boolean | Promise<boolean>;
  close?(): void | Promise<void>;
}

/** An auth as two layers. `renew` does all the waiting and resending, and `sign` never waits for a token. */
export interface AuthLayers {
  layers(judge: (request: HttpRequest, response: HttpResponse) => Verdict): { renew: Middleware; sign: Middleware };
  /** What `sign` sends, if a file may change it. rotation.ts then deals with a refusal. */
  credential?: Live<unknown> | undefined;
  close(): void | Promise<void>;
}

export function asLayers(auth: Auth, credential?: Live<unknown>): AuthLayers {
  const signedAs = new WeakMap<object, HttpRequest>();
  const sign: Middleware = async (request, next) => {
    const signed = { ...request, ...(await auth.sign(request)) };
    if (auth.renew) signedAs.set(request.callStats, signed);
    return next(signed);
  };
  const layers: AuthLayers["layers"] = (judge) => {
    const renew: Middleware = async (given, next) => {
      for (let refusals = 0, request = given; ; refusals++) {
        const response = await resend(given, request, next);
        const signed = signedAs.get(request.callStats);
        signedAs.delete(request.callStats);
        const verdict = judge(request, response);
        if (!signed || !wantsRenewal(verdict) || refusals === MAX_RESENDS) return response;
        if (!(await unlessAborted(Promise.resolve(auth.renew?.(signed, refusals)), request.signal))) return response;
        request = toResend(request, verdict);
      }
    };
    return { sign, renew: auth.renew ? renew : (request, next) => next(request) };
  };
  return { layers, credential, close: () => auth.close?.() };
}

/** A rule may have recognised a login page that a redirect led to. Asking for that page again would not answer the row. */
export function toResend(request: HttpRequest, { isByRule }: Verdict): HttpRequest {
  const first = request.redirectedFrom;
  return isByRule && (first?.method === "GET" || first?.method === "HEAD") ? first : request;
}

/** Sends `request` in place of `given`, and notes on the response where it came from. */
export function resend(given: HttpRequest, request: HttpRequest, next: Send): Promise<HttpResponse> {
  if (request === given) return next(request);
  return next(request).then((response) => ({ ...response, from: { origin: request.origin, path: request.path } }));
}

export function withHeader(request: HttpRequest, name: string, value: string): HttpRequest {
  return { ...request, headers: { ...request.headers, [name]: value } };
}
