// A profile in AWS's shared credentials file and config file.

import { join, resolve } from "node:path";
import { derived, type Live, type LiveFiles } from "../../core/files/live-files.js";

/** These get their keys from a program, a browser, other keys or a metadata service. */
const UNSUPPORTED = ["source_profile", "credential_source", "credential_process", "sso_session", "sso_start_url"];

type Settings = Record<string, string | undefined>;

interface Profile {
  description: string;
  settings: Live<Settings>;
  isAbsent: boolean;
  /** Why the profile gives no keys of its own. */
  problem: string | undefined;
}

export function readProfile(given: string | undefined, env: NodeJS.ProcessEnv, files: LiveFiles): Profile {
  const name = given ?? (env.AWS_PROFILE || "default");
  const home = env.HOME || env.USERPROFILE;
  const pathOf = (variable: string | undefined, file: string): string[] => {
    if (variable) return [resolve(variable.replace(/^~(?=\/)/, home ?? "~"))];
    return home ? [join(home, ".aws", file)] : [];
  };
  // The credentials file is last, because its settings win.
  const paths = [...pathOf(env.AWS_CONFIG_FILE, "config"), ...pathOf(env.AWS_SHARED_CREDENTIALS_FILE, "credentials")];
  const settings = derived(
    paths.map((path) => files.follow(path, "")),
    (...texts): Settings => Object.fromEntries(texts.flatMap((text) => section(text, name))),
  );
  const first = settings();
  const description = `the AWS profile "${name}"`;
  const isAbsent = Object.keys(first).length === 0;
  const hasKeys = first.aws_access_key_id && first.aws_secret_access_key;
  const unsupported = UNSUPPORTED.find((key) => first[key] && (first.role_arn || !hasKeys));
  let problem: string | undefined;
  if (isAbsent) problem = `${description} is not in ${paths.join(" or ") || "any file, as HOME is not set"}`;
  else if (unsupported)
    problem = `${description} has ${unsupported}, which rowcall lacks. Write its keys to the credentials file, or use a web identity token`;
  else if (!hasKeys) problem = `${description} lacks aws_access_key_id or aws_secret_access_key`;
  return { description, settings, isAbsent, problem };
}

/** The settings under `[NAME]` or `[profile NAME]`. Those that are nested in another setting are left out. */
function section(text: string, name: string): [string, string][] {
  const found: [string, string][] = [];
  let [isInside, nestedBelow] = [false, Number.POSITIVE_INFINITY];
  for (const line of text.split("\n")) {
    const header = /^\s*\[\s*(?:profile\s+)?"?([^\]"]*?)"?\s*\]/.exec(line);
    if (header) [isInside, nestedBelow] = [header[1] === name, Number.POSITIVE_INFINITY];
    const [, indent = "", key, value = ""] = /^(\s*)(\w+)\s*=(.*)/.exec(line) ?? [];
    if (!isInside || !key || indent.length > nestedBelow) continue;
    const bare = value.replace(/\s[#;].*/, "").trim();
    nestedBelow = bare ? Number.POSITIVE_INFINITY : indent.length;
    if (bare) found.push([key.toLowerCase(), bare]);
  }
  return found;
}
