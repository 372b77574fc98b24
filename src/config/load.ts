// Loads a config: parse (here), fill in variables (interpolate.ts), find secrets (find-secrets.ts), then validate
// (problems.ts). schema.ts lists the top-level keys, and each component keeps its own options.

import { dirname, resolve } from "node:path";
import { LosslessNumber } from "lossless-json";
import { type Document, isMap, isNode, isScalar, isSeq, LineCounter, parseDocument, visit } from "yaml";
import type { z } from "zod";
import { decodeText } from "../core/encoding.js";
import { codeOf, messageOf, missingFile, UsageError } from "../core/errors.js";
import { readSmallFile } from "../core/files/small-file.js";
import { MAX_DEPTH } from "../core/json.js";
import type { Secrets } from "../core/secrets.js";
import { withAwsVariables } from "../http/auth/aws-options.js";
import { ruleWarnings } from "../http/rules/unreachable.js";
import { ignoredEnvFile, withEnvFile } from "./env-file.js";
import { findSecrets, twinWarnings } from "./find-secrets.js";
import { interpolate, templateWarnings } from "./interpolate.js";
import { mayBeHashed, standIn, withoutCallKeys } from "./no-call.js";
import { validate } from "./problems.js";
import { mapLeaves, type Path, type Problem } from "./tree.js";
import { expressionTraps, keepExpressionsAsWritten, layoutTrap, pasteTraps, type Trap } from "./yaml-traps.js";

export interface Loaded<T> {
  config: T;
  /** Relative paths in the config start here. */
  baseDir: string;
  /** The variables that were given, and those of NAME.env. */
  env: NodeJS.ProcessEnv;
  secrets: Secrets;
  /** Each begins with its file and line. */
  warnings: string[];
  /** The file, line and column of a key. */
  locate(path: Path): string;
  /** Under `makesNoCall`: a value that goes into the requests' hashes is missing. */
  hasStandIns?: boolean;
}

export interface LoadOptions {
  /**
   * The API's variables may be unset, and its files missing. Requests then lack what only a call needs, and may hold
   * stand-ins, so they must not be sent. `hasStandIns` says whether their hashes are still right.
   */
  makesNoCall?: boolean;
}

interface CheckOptions extends LoadOptions {
  /** Says where a problem is. */
  locate?(problem: Problem): string;
  /** Those found so far. They follow an error too, since they may explain it. */
  warnings?: string[];
  /** The config's NAME.env, which need not exist. */
  envFile?: string;
}

type FileOptions = LoadOptions & { wordsKey?: string };

const DATA_FILE = /\.(csv|tsv|xlsx?|xlsm|jsonl|ndjson|parquet|avro)(\.gz|\.zst)?$/i;

/** Reads YAML or JSON, or throws a UsageError that lists each problem. Lists under `wordsKey` stay text. */
export function loadConfig<T>(
  file: string,
  given: NodeJS.ProcessEnv,
  schema: z.ZodType<T>,
  options: FileOptions = {},
): Loaded<T> {
  try {
    return loadFile(file, given, schema, options);
  } catch (error) {
    if (!DATA_FILE.test(file)) throw error;
    throw new UsageError(
      `${file} looks like data, not a config. A config is a YAML file that names the data and the API. "rowcall init" writes one.`,
    );
  }
}

function loadFile<T>(
  file: string,
  given: NodeJS.ProcessEnv,
  schema: z.ZodType<T>,
  { wordsKey, makesNoCall }: FileOptions,
): Loaded<T> {
  const lineCounter = new LineCounter();
  const at = (offset: number): string => {
    const { line, col } = lineCounter.linePos(offset);
    return `${file}:${Math.max(line, 1)}:${Math.max(col, 1)}`;
  };
  // Pretty errors would quote the line, and it may hold a secret.
  const options = { lineCounter, prettyErrors: false, intAsBigInt: true, merge: true, logLevel: "error" } as const;
  const source = readText(file);
  if (bracketDepth(source) > MAX_DEPTH) throw new UsageError(`${file}: it nests deeper than ${MAX_DEPTH} levels`);
  const document = parseDocument(source, options);
  const said = ({ offset, message }: Trap): string => `${at(offset)}: ${message}`;
  const [misread, pasted] = [expressionTraps(source, document), pasteTraps(source, document).map(said)];
  // After the first error the parser only guesses, so later lines may not be what they seem.
  const [syntax] = document.errors;
  if (misread.length > 0) throw new UsageError((syntax ? misread.slice(0, 1) : misread).map(said).join("\n"));
  if (syntax) {
    const slip = layoutTrap(source, syntax.pos[0]);
    if (slip && pasted.length === 0) throw new UsageError(said(slip));
    const hint = /[[{,:] *[^"'\s]*\$?\{/.test(source.split("\n")[lineCounter.linePos(syntax.pos[0]).line - 1] ?? "");
    const message = `${syntax.message}.${hint ? " A value with braces in it may need quotes." : ""}`;
    throw new UsageError([...pasted, said({ offset: syntax.pos[0], message })].join("\n"));
  }

  keepExpressionsAsWritten(document);
  if (wordsKey) keepAsWritten(document, wordsKey);
  let tree: unknown;
  try {
    tree = mapLeaves(document.toJS(), [], exactNumber);
  } catch (error) {
    throw new UsageError(`${file}: ${messageOf(error)}`);
  }
  const locate = (problem: Problem): string => at(offsetOf(document, problem));
  const { env, warnings, file: envFile } = withEnvFile(file, document.get("name"), given);
  return checkConfig(tree, dirname(resolve(file)), env, schema, {
    makesNoCall,
    locate,
    envFile,
    warnings: [...pasted, ...warnings],
  });
}

/** For a config that is already parsed. */
export function checkConfig<T>(
  given: unknown,
  baseDir: string,
  env: NodeJS.ProcessEnv,
  schema: z.ZodType<T>,
  { makesNoCall, locate = () => "config", warnings = [], envFile }: CheckOptions = {},
): Loaded<T> {
  const written = withAwsVariables(given, env);
  const filled = interpolate(written, env, baseDir, makesNoCall ? standIn : undefined, envFile);
  const { tree, substitutions, unset } = filled;
  // A stand-in is no secret, so secrets are looked for in a tree that has none.
  const secrets = findSecrets(unset.length > 0 ? interpolate(written, env, baseDir).tree : tree, substitutions, env);
  const lineOf = (problem: Problem): string => `${locate(problem)}: ${secrets.scrub(problem.message)}`;
  let { problems } = filled;
  const candidates = problems.length > 0 ? [] : makesNoCall ? withoutCallKeys(tree, unset) : [tree];
  for (const candidate of candidates) {
    const outcome = validate(schema, candidate);
    if ("value" in outcome)
      return {
        config: outcome.value,
        hasStandIns: unset.some(mayBeHashed) || candidate !== candidates[0],
        baseDir,
        env,
        secrets,
        warnings: [
          ...warnings,
          ...(makesNoCall
            ? []
            : [...templateWarnings(written), ...ruleWarnings(tree), ...twinWarnings(secrets)].map(lineOf)),
        ],
        locate: (path) => locate({ path, message: "" }),
      };
    problems = outcome.problems;
  }
  const ignored = envFile && filled.lacksVariable ? ignoredEnvFile(envFile) : [];
  const error = new UsageError([...problems.map(lineOf), ...warnings, ...ignored].join("\n"));
  throw problems.every(({ isMissingFile }) => isMissingFile) ? missingFile(error) : error;
}

function readText(file: string): string {
  try {
    const text = decodeText(readSmallFile(file));
    return text.replace(/\r\n?/g, "\n");
  } catch (error) {
    throw new UsageError(`cannot read ${file}: ${codeOf(error) === "ENOENT" ? "no such file" : messageOf(error)}`);
  }
}

/** Deep nesting would make the YAML parser slow, and then overflow the stack. */
function bracketDepth(source: string): number {
  let [depth, deepest] = [0, 0];
  for (const [bracket] of source.matchAll(/[[\]{}]/g)) {
    depth = Math.max(0, depth + ("[{".includes(bracket) ? 1 : -1));
    deepest = Math.max(deepest, depth);
  }
  return deepest;
}

/** Keeps list items as text, so that 007 and 1.10 do not become 7 and 1.1. */
function keepAsWritten(document: Document, wordsKey: string): void {
  visit(document, {
    Pair(_, { key, value }) {
      if (!isScalar(key) || key.value !== wordsKey || !isSeq(value)) return;
      for (const word of value.items) if (isScalar(word)) word.value = word.source;
    },
  });
}

function exactNumber(value: unknown): unknown {
  if (typeof value !== "bigint") return value;
  return Number.isSafeInteger(Number(value)) ? Number(value) : new LosslessNumber(String(value));
}

/** The position of `path` in the file, or of its nearest existing parent. */
function offsetOf(document: Document, { path, atKey }: Problem): number {
  let node: unknown = document.contents;
  let pointer = node;
  for (const [depth, step] of path.entries()) {
    // One section may stand for a list of one.
    if (step === 0 && isMap(node)) continue;
    const pair = isMap(node)
      ? node.items.find(({ key }) => isScalar(key) && String(key.value) === String(step))
      : undefined;
    const next = isSeq(node) ? node.items[Number(step)] : pair?.value;
    if (!next && !pair) break;
    const onValue = depth === path.length - 1 && !atKey && isScalar(next) && next.value !== null;
    pointer = onValue ? next : (pair?.key ?? next);
    node = next;
  }
  return (isNode(pointer) && pointer.range?.[0]) || 0;
}
