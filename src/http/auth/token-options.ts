import { z } from "zod";
import { tlsOptions } from "../../config/tls.js";
import { httpUrl, listOf, text } from "../../config/values.js";
import { oneLine } from "./fixed.js";

const endpoint = httpUrl.refine((url) => !/^\w+:\/\/[^/]*@/.test(url), "must not hold a user name or password");
const tls = tlsOptions.optional().describe("For this endpoint. Left out: the request's");

export const oauth2Options = z
  .strictObject({
    type: z.literal("oauth2"),
    token_url: endpoint,
    grant: z
      .enum(["client_credentials", "password", "refresh_token"])
      .optional()
      .describe("Left out, the other keys decide"),
    client_id: text,
    client_secret: text.optional(),
    client_auth: z.enum(["basic", "body"]).default("basic").describe("Where the client's credentials go"),
    scope: listOf(text).optional(),
    audience: text.optional(),
    params: z.record(z.string(), z.string()).default({}).describe("More form fields, such as resource"),
    username: text.optional(),
    password: text.optional(),
    refresh_token: text.optional(),
    refresh_token_file: text
      .optional()
      .describe("Holds the refresh token, and is rewritten when the provider rotates it"),
    tls,
  })
  .superRefine((options, context) => {
    const grant = grantOf(options);
    const refuse = (message: string): void => context.addIssue({ code: "custom", message });
    if (grant === "password" && !(options.username && options.password))
      refuse("needs username and password for its grant");
    if (grant === "refresh_token" && !options.refresh_token === !options.refresh_token_file) {
      refuse("needs refresh_token or refresh_token_file for its grant, and not both");
    }
  });

export type OAuth2Options = z.infer<typeof oauth2Options>;

export function grantOf(options: {
  grant?: string;
  username?: string;
  refresh_token?: string;
  refresh_token_file?: string;
}): string {
  if (options.grant) return options.grant;
  if (options.username) return "password";
  return options.refresh_token || options.refresh_token_file ? "refresh_token" : "client_credentials";
}

export const tokenServerAuthOptions = z.strictObject({
  type: z.literal("token_server"),
  url: endpoint.describe("Where rowcall token-server listens"),
  secret: oneLine.describe("The secret that it shares with its workers"),
  tls,
});

export type TokenServerAuthOptions = z.infer<typeof tokenServerAuthOptions>;
