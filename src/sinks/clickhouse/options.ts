import { z } from "zod";
import { tlsOptions } from "../../config/tls.js";
import { compiles, httpUrl, text } from "../../config/values.js";

const identifier = z.string().regex(/^\w[\w.-]{0,99}$/, "must be letters, digits, dots, dashes and underscores");

/** Takes the user, the password and the database out of a URL. */
export function splitUrl(url: string): { url: string; username?: string; password?: string; database?: string } {
  const { origin, username, password, pathname, search } = new URL(url);
  if (search) throw new Error('takes no query. Use the keys "database", "username" and "password"');
  const decoded = (part: string): string | undefined => {
    if (/%(?![\da-f]{2})/i.test(part)) throw new Error("has a stray percent sign. Write it as %25");
    return decodeURIComponent(part) || undefined;
  };
  return {
    url: origin,
    username: decoded(username),
    password: decoded(password),
    database: decoded(pathname.replace(/^\/|\/$/g, "")),
  };
}

export const clickhouseOptions = z
  .strictObject({
    type: z.literal("clickhouse"),
    url: httpUrl
      .pipe(z.string().superRefine(compiles(splitUrl)))
      .optional()
      .describe("The server's HTTP address. Left out: embedded ClickHouse in the data folder"),
    username: text.optional(),
    password: z.string().optional(),
    database: identifier.optional().describe("Left out: the one in the URL's path, or default"),
    table: identifier.optional().describe("The view that you query. Left out: the pipeline's name"),
    path_prefix: z
      .string()
      .regex(/^[\w.~%/-]+$/, "must be a path, such as /clickhouse")
      .optional()
      .describe("The path under which a proxy serves ClickHouse. The URL's own path names the database"),
    tls: tlsOptions.optional().describe("A private CA or a client certificate, for an https url"),
  })
  .superRefine(({ url, path_prefix, tls }, context) => {
    const refuse = (key: string, message: string): void => context.addIssue({ code: "custom", path: [key], message });
    if (tls && !/^https:/i.test(url ?? "")) refuse("tls", 'needs a "url" that starts with https://');
    if (path_prefix && !url) refuse("path_prefix", 'has no effect without "url"');
  });
