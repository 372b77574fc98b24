import { z } from "zod";
import { text } from "../../config/values.js";
import { basicLogin } from "../../core/secrets.js";
import { headerName, headerValue } from "../request/headers.js";
import { withParameter } from "../request/query.js";
import { type Auth, withHeader } from "./auth.js";

export const oneLine = text.regex(/^\P{Cc}*$/u, "must not hold a line break or another control character");

export const bearerOptions = z.strictObject({ type: z.literal("bearer"), token: oneLine });

export const basicOptions = z.strictObject({
  type: z.literal("basic"),
  username: text.regex(/^[^:]*$/, "must not hold a colon"),
  password: z.string().default(""),
});

export const apiKeyOptions = z
  .strictObject({
    type: z.literal("api_key"),
    header: headerName.optional().describe("The header that carries the key"),
    query: text.optional().describe("The query parameter that carries the key"),
    value: oneLine,
  })
  .refine(({ header, query }) => !header !== !query, 'needs "header" or "query", and not both');

function inHeader(name: string, value: string): Auth {
  const [key, sent] = [name.toLowerCase(), headerValue(name, value)];
  return { sign: (request) => withHeader(request, key, sent) };
}

export function basicHeader(username: string, password: string, hide: (secret: string) => void): string {
  const encoded = basicLogin(username, password);
  hide(encoded);
  return `Basic ${encoded}`;
}

export function bearer({ token }: z.infer<typeof bearerOptions>): Auth {
  return inHeader("authorization", `Bearer ${token}`);
}

export function basic({ username, password }: z.infer<typeof basicOptions>, hide: (secret: string) => void): Auth {
  return inHeader("authorization", basicHeader(username, password, hide));
}

export function apiKey({ header, query, value }: z.infer<typeof apiKeyOptions>): Auth {
  if (!query) return inHeader(header ?? "", value);
  return { sign: (request) => ({ ...request, path: withParameter(request.path, query, value) }) };
}
