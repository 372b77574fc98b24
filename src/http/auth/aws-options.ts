import { z } from "zod";
import { LiveFiles } from "../../core/files/live-files.js";
import { isObject } from "../../core/json.js";
import { readProfile } from "../aws/profile.js";
import { oneLine } from "./fixed.js";

const name = (example: string): z.ZodString => z.string().regex(/^[\w-]+$/, `must be a name such as ${example}`);

export const awsOptions = z
  .strictObject({
    type: z.literal("aws_sigv4"),
    service: name("execute-api, lambda or s3").describe("The service's signing name, such as execute-api"),
    region: name("eu-west-1").optional().describe("Left out: AWS_REGION or AWS_DEFAULT_REGION"),
    access_key: oneLine.optional().describe("Left out: AWS_ACCESS_KEY_ID, a web identity token, or else a profile"),
    secret_key: oneLine.optional().describe("Left out: AWS_SECRET_ACCESS_KEY"),
    session_token: oneLine.optional().describe("For temporary keys. Left out with the keys: AWS_SESSION_TOKEN"),
    profile: oneLine.optional().describe("Takes the keys from this profile of AWS's shared files"),
  })
  .refine(({ access_key, secret_key }) => !access_key === !secret_key, {
    message: 'needs both "access_key" and "secret_key", or neither',
  })
  .refine(({ access_key, profile }) => !access_key || !profile, 'takes "access_key" or "profile", and not both');

export type AwsOptions = z.infer<typeof awsOptions>;

/**
 * Writes the standard variables into each `aws_sigv4` section of a config that leaves their keys out. They are then
 * read, reported as unset and kept secret like any other variable. Keys from a profile or a web identity are found later.
 */
export function withAwsVariables(node: unknown, env: NodeJS.ProcessEnv, key?: string): unknown {
  if (Array.isArray(node)) return node.map((member) => withAwsVariables(member, env));
  if (!isObject(node) || key === "body") return node;
  if (key !== "auth" || node.type !== "aws_sigv4")
    return Object.fromEntries(Object.entries(node).map(([own, member]) => [own, withAwsVariables(member, env, own)]));
  const variable = (named: string): string => `\${${named}}`;
  const profile = readProfile(undefined, env, new LiveFiles());
  const hasOthers = env.AWS_WEB_IDENTITY_TOKEN_FILE || env.AWS_PROFILE || !profile.isAbsent;
  const isElsewhere = "profile" in node || (!env.AWS_ACCESS_KEY_ID && hasOthers);
  const keys = !("access_key" in node || "secret_key" in node || isElsewhere) && {
    access_key: variable("AWS_ACCESS_KEY_ID"),
    secret_key: variable("AWS_SECRET_ACCESS_KEY"),
    ...(env.AWS_SESSION_TOKEN && { session_token: variable("AWS_SESSION_TOKEN") }),
  };
  return {
    ...(!isElsewhere && {
      region: variable(!env.AWS_REGION && env.AWS_DEFAULT_REGION ? "AWS_DEFAULT_REGION" : "AWS_REGION"),
    }),
    ...keys,
    ...node,
  };
}
