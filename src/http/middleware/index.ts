import { z } from "zod";
import type { Runtime } from "../../core/runtime.js";
import type { Middleware } from "../exchange.js";
import { retry, retryOptions } from "./retry.js";

const oneMiddleware = z.discriminatedUnion("type", [retryOptions]);

export type MiddlewareOptions = z.infer<typeof oneMiddleware>;

/** The first is outermost. An unlisted retry goes first, with its defaults. */
export const middlewareOptions = z
  .array(oneMiddleware)
  .refine((list) => list.filter(({ type }) => type === "retry").length <= 1, "must list retry once at most")
  .transform((list) =>
    list.some(({ type }) => type === "retry") ? list : [retryOptions.parse({ type: "retry" }), ...list],
  )
  .prefault([]);

export function createMiddleware(options: MiddlewareOptions, runtime: Runtime): Middleware {
  switch (options.type) {
    case "retry":
      return retry(options, runtime);
  }
}
