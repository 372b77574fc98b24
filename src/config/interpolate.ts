import { resolve } from "node:path";
import { codeOf, isMissingFile, messageOf } from "../core/errors.js";
import { readSmallFile } from "../core/files/small-file.js";
import { isObject } from "../core/json.js";
import { namesCredential } from "../core/secrets.js";
import { lookalikeIn, PLACEHOLDER_ADVICE } from "../http/request/lookalikes.js";
import { literalText } from "../http/request/text.js";
import { mapLeaves, type Path, type Problem } from "./tree.js";

export interface Substitution {
  path: Path;
  value: string;
  /** Undefined for the content of a file. */
  variable: string | undefined;
  /** The absolute path of the file. */
  file?: string;
  /** Where the value begins in the filled-in text. */
  at: number;
}

/** A default may hold one level of braces, as a URL template does. */
const REFERENCE = /\$\$\{|\$\{((?:[^{}]|\{[^{}]*\})*)(\}?)/g;

/** A variable that is not set, or a file that cannot be read. */
class Missing extends Error {}
class Unset extends Missing {}

/**
 * Replaces ${…} references after parsing, so that a value can never change the config's structure. `standIn` may give
 * text for a value that is missing, and `unset` lists where it did. `envFile` is only named in advice.
 */
export function interpolate(
  tree: unknown,
  env: NodeJS.ProcessEnv,
  baseDir: string,
  standIn?: (path: Path, isAtStart: boolean) => string | undefined,
  envFile?: string,
): { tree: unknown; substitutions: Substitution[]; problems: Problem[]; unset: Path[]; lacksVariable: boolean } {
  let lacksVariable = false;
  const unset: Path[] = [];
  const substitutions: Substitution[] = [];
  const problems: Problem[] = [];

  const lookUp = (reference: string, path: Path, at: number): string => {
    const [, variable, fallback] = /^([A-Za-z_]\w*)(?::-(.*))?$/s.exec(reference) ?? [];
    if (!variable && !reference.startsWith("file:")) {
      throw new Error(
        `write \${NAME}, \${NAME:-default} or \${file:path}, or $\${ for a literal \${${fieldAdvice(path)}`,
      );
    }
    if (variable && fallback !== undefined && !env[variable]) return fallback;
    const file = variable ? undefined : resolve(baseDir, reference.slice("file:".length));
    const value = file === undefined ? env[variable ?? ""] : readSecret(file);
    const advice = /[a-z]/.test(variable ?? "") ? fieldAdvice(path) : "";
    if (value === undefined) {
      // A default would put the credential in the config. AWS's variables need not be written there at all.
      const wayOut =
        namesCredential(variable ?? "") || variable?.startsWith("AWS_")
          ? `Set it in the environment${envFile ? `, or add the line ${variable}=… to ${envFile}` : ""}`
          : `Set it, or write \${${variable}:-default}`;
      throw new Unset(`the variable ${variable} is not set. ${wayOut}${advice}`);
    }
    substitutions.push({ path, value, variable, file, at });
    return asFilledIn(value, path);
  };

  const visit = (node: unknown, path: Path): unknown => {
    if (typeof node !== "string") return node;
    let grown = 0;
    const replacement = (
      whole: string,
      reference: string | undefined,
      closed: string | undefined,
      at: number,
    ): string => {
      if (reference === undefined) return "${";
      try {
        return lookUp(closed ? reference : "", path, at + grown);
      } catch (error) {
        const text = error instanceof Missing ? standIn?.(path, at === 0) : undefined;
        if (text === undefined)
          problems.push({ path, message: `${messageOf(error)}.`, isMissingFile: isMissingFile(error) });
        else unset.push(path);
        lacksVariable ||= text === undefined && error instanceof Unset;
        return text ?? whole;
      }
    };
    return node.replace(REFERENCE, (whole, reference, closed, at) => {
      const text = replacement(whole, reference, closed, at);
      grown += text.length - whole.length;
      return text;
    });
  };
  return { tree: mapLeaves(tree, [], visit), substitutions, problems, unset, lacksVariable };
}

/** Braces in a secret are not a placeholder. */
export function asFilledIn(value: string, path: Path): string {
  return isTemplated(path) ? literalText(value) : value;
}

/** A file's text without the byte order mark and the last line break that an editor adds. */
export function secretIn(text: string): string {
  return text.replace(/^\uFEFF|[\r\n]+$/g, "");
}

/** Whether values at this path are text templates. */
export function isTemplated(path: Path): boolean {
  return path[0] === "request" && path.some((key) => key === "headers" || key === "body") && !isInLogin(path);
}

/** Whether the path leads into a session's login, which belongs to no row. */
export function isInLogin(path: Path): boolean {
  const at = path.indexOf("auth");
  return path[at + 1] === "login" && at >= 0 && !path.slice(0, at).includes("body");
}

/** Looks at the config as it is written, because braces in a variable's value are never placeholders. */
export function templateWarnings(written: unknown): Problem[] {
  const warnings: Problem[] = [];
  const requests = isObject(written) ? written.request : undefined;
  mapLeaves(requests, ["request"], (value, path) => {
    if (typeof value !== "string" || !isTemplated(path)) return;
    const request = Array.isArray(requests) ? requests[Number(path[1])] : requests;
    const mayBeGraphql =
      path.at(-1) === "query" ||
      (path.at(-1) === "body" &&
        isObject(request) &&
        /graphql/i.test([request.url, ...Object.values(request.headers ?? {})].join()));
    const found = lookalikeIn(value.replace(REFERENCE, "$"), mayBeGraphql);
    if (found)
      warnings.push({ path, message: `${found} is no placeholder, and is sent as text. ${PLACEHOLDER_ADVICE}.` });
  });
  return warnings;
}

/** In a template, `${row.email}` and `${email}` are probably meant as fields. */
function fieldAdvice(path: Path): string {
  const isTemplate = isTemplated(path) || (path[0] === "request" && path.at(-1) === "url");
  return isTemplate ? `. A row's field takes no "$". ${PLACEHOLDER_ADVICE}` : "";
}

function readSecret(path: string): string {
  try {
    return secretIn(readSmallFile(path).toString());
  } catch (error) {
    throw new Missing(`cannot read ${path}: ${codeOf(error) === "ENOENT" ? "no such file" : messageOf(error)}`, {
      cause: error,
    });
  }
}
