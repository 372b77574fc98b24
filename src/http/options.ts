import { z } from "zod";
import { compiles, duration, size, switchable } from "../config/values.js";
import type { Json } from "../core/json.js";
import { breakerOptions } from "./circuit-breaker.js";
import { middlewareOptions } from "./middleware/index.js";
import { bodyTemplate } from "./template/body.js";
import { headerNameProblem, headersTemplate } from "./template/headers.js";
import { urlTemplate } from "./template/url.js";

const METHODS = ["GET", "HEAD", "POST", "PUT", "PATCH", "DELETE", "OPTIONS"] as const;

const headerText = z
  .union(
    [z.string(), z.number(), z.boolean()],
    'must be text. A value that starts with a brace needs quotes: "{field}"',
  )
  .transform(String);

const headers = z
  .record(z.string(), headerText)
  .superRefine((given, context) => {
    for (const name of Object.keys(given)) {
      const message = headerNameProblem(name);
      if (message) context.addIssue({ code: "custom", path: [name], message });
    }
  })
  .superRefine(compiles(headersTemplate));

export const requestOptions = z
  .strictObject({
    method: z
      .preprocess((method) => (typeof method === "string" ? method.toUpperCase() : method), z.enum(METHODS))
      .optional()
      .describe("Left out: POST with a body, otherwise GET"),
    url: z.string().superRefine(compiles(urlTemplate)).describe("A URI template (RFC 6570) over the row's fields"),
    headers: headers.default({}),
    body: z.custom<Json>().superRefine(compiles(bodyTemplate)).optional().describe("row, or a structure"),
    timeout: duration.prefault("30s").describe("For one attempt, from connecting to the body's last byte"),
    middleware: middlewareOptions,
    circuit_breaker: switchable(breakerOptions, true),
    response: z.strictObject({ max_size: size.prefault("10MB").describe("Of one body, unpacked") }).prefault({}),
  })
  .transform((options) => ({ ...options, method: options.method ?? (options.body === undefined ? "GET" : "POST") }));

export type RequestOptions = z.infer<typeof requestOptions>;
