import { z } from "zod";
import { tlsOptions } from "../../config/tls.js";
import { listOf, switchable, text } from "../../config/values.js";
import type { Secrets } from "../../core/secrets.js";
import { endpointUrl } from "../../http/auth/token-options.js";
import { registryOptions } from "./registry/options.js";

const broker = z
  .string()
  .regex(/^([^\s/:]+|\[[\da-fA-F:.]+(%[\w.-]+)?\]):\d{1,5}$/, "must be host:port, or [address]:port for IPv6")
  .refine((address) => !(Number(address.split(":").at(-1)) > 65_535), "must have a port up to 65535");

const bearerLogin = z
  .strictObject({
    mechanism: z.literal("oauthbearer"),
    token: text.optional().describe("A token, usually from a file that another program renews. Or else token_url"),
    token_url: endpointUrl.optional().describe("Gives tokens for the client's credentials"),
    client_id: text.optional().describe("The client's name at the token endpoint"),
    client_secret: text.optional(),
    client_auth: z.enum(["basic", "body"]).optional().describe("Where the secret is sent. Left out: basic"),
    scope: listOf(text).optional(),
    audience: text.optional().describe("A form field of the token request"),
    params: z.record(z.string(), z.string()).optional().describe("More form fields, such as resource"),
    tls: tlsOptions.optional().describe("For the token endpoint"),
    extensions: z
      .record(z.string(), z.string().regex(/^[ -~]+$/, "must be printable ASCII"))
      .refine(
        (pairs) => Object.keys(pairs).every((name) => /^(?!auth$)[A-Za-z]+$/.test(name)),
        'must have names of letters only, and none named "auth"',
      )
      .optional()
      .describe("Sent with the token, such as Confluent Cloud's logicalCluster and identityPoolId"),
  })
  .superRefine(({ mechanism, extensions, token, ...client }, context) => {
    const refuse = (message: string, ...path: string[]): void => context.addIssue({ code: "custom", path, message });
    if (token) for (const key of Object.keys(client)) refuse('has no effect beside "token"', key);
    else if (!client.token_url || !client.client_id) refuse('needs "token", or else "token_url" and "client_id"');
  });

const passwordLogin = z.strictObject({
  mechanism: z.enum(["plain", "scram-sha-256", "scram-sha-512"]),
  username: text,
  password: text,
});

function splitAtCommas(value: string | string[]): unknown {
  if (typeof value !== "string" && !Array.isArray(value)) return value;
  return [value]
    .flat()
    .flatMap((item) => (typeof item === "string" ? item.split(",").map((part) => part.trim()) : item));
}

export const topicName = z
  .string()
  .regex(/^[\w.-]{1,249}$/, "must be a topic name: letters, digits, dots, dashes and underscores");

/** What a Kafka source and a Kafka sink share. */
export const topicKeys = {
  brokers: z
    .preprocess(splitAtCommas, z.array(broker).min(1, "must not be empty"))
    .describe("host:port of one or more brokers, as a list or separated by commas"),
  topic: topicName,
  format: z.enum(["json", "avro"]).default("json").describe("The format of each record's value"),
  registry: registryOptions
    .optional()
    .describe("A schema registry, for values that name their schema by its id: its URL, or that with a login"),
  tls: switchable(tlsOptions, false).describe("true, or certificates"),
  sasl: z.discriminatedUnion("mechanism", [passwordLogin, bearerLogin]).optional(),
  client_id: text
    .max(255, "must have at most 255 characters")
    .optional()
    .describe("Names this client in the broker's logs, metrics and quotas. Left out: rowcall"),
};

/** The section of a config that names a topic. Its credentials are read again from there. */
export interface Origin {
  /** For messages, such as "the source". */
  name: string;
  baseDir: string;
  secrets: Secrets;
}

export type TopicOptions = z.infer<z.ZodObject<typeof topicKeys>>;

export function checkRegistry({ format, registry }: TopicOptions, context: z.RefinementCtx): void {
  if (registry && format !== "avro")
    context.addIssue({ code: "custom", path: ["registry"], message: 'has no effect without "format: avro"' });
  if (Array.isArray(registry?.subject))
    context.addIssue({ code: "custom", path: ["registry", "subject"], message: "must be one subject for a sink" });
}
