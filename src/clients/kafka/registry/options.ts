import { z } from "zod";
import { readTls, tlsOptions } from "../../../config/tls.js";
import { httpUrl, text } from "../../../config/values.js";
import { bearerOptions, oneLine } from "../../../http/auth/fixed.js";
import { oauth2Options } from "../../../http/auth/token-options.js";
import type { AuthContext } from "../../../http/context.js";
import { headerName } from "../../../http/request/headers.js";

const written = z
  .strictObject({
    url: httpUrl,
    username: text.optional(),
    password: z.string().optional(),
    auth: z
      .discriminatedUnion("type", [bearerOptions, oauth2Options])
      .optional()
      .describe("A bearer login, in place of username and password"),
    headers: z.record(headerName, oneLine).optional().describe("Sent with each call to the registry"),
    tls: tlsOptions.optional(),
    subject: z
      .union([text, z.array(text).min(1, "must not be empty")])
      .optional()
      .describe("Left out: the topic's name and -value. A source may list the subjects of several event types"),
  })
  .refine(({ url, username, password, auth }) => !auth || !(username || password || /^\w+:\/\/[^/]*@/.test(url)), {
    path: ["auth"],
    message: "cannot be used together with a user name or a password",
  });

export const registryOptions = z.preprocess(
  (value: string | z.input<typeof written>) => (typeof value === "string" ? { url: value } : value),
  written,
);

/** What a login needs to read its files again. */
type Surroundings = Pick<AuthContext, "baseDir" | "secrets">;

export type RegistryOptions = z.infer<typeof written> & { surroundings?: Surroundings };

export function planRegistry(options: RegistryOptions, { baseDir, secrets }: Surroundings): RegistryOptions {
  return { ...options, tls: options.tls && readTls(options.tls, baseDir), surroundings: { baseDir, secrets } };
}
