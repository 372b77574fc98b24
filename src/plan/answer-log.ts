// Wires the answer log into a run, and says which settings a logged answer depends on.

import { hash } from "node:crypto";
import { readFileSync } from "node:fs";
import { join, resolve } from "node:path";
import { AnswerLog, type LoggedRun } from "../answer-log/answer-log.js";
import { folderOnDisk } from "../answer-log/folder.js";
import type { AnswerSettings } from "../answer-log/logged-answers.js";
import type { ResultSettings } from "../answer-log/logged-results.js";
import { mapLeaves } from "../config/tree.js";
import type { Runtime } from "../core/runtime.js";
import type { Auth } from "../http/auth/auth.js";
import type { Middleware, Send } from "../http/exchange.js";
import { withBlanks } from "../http/request/hashed-request.js";
import type { RequestOptions } from "../http/request/options.js";
import { readsBack, type Sink } from "../sinks/sink.js";
import { type Plan, type PlannedRequest, responseFields } from "./plan.js";

/** A program's own parts. */
interface OwnCode {
  middleware?: Middleware[];
  auth?: Auth;
  transport?: Send;
}

export function answersFolder({ dataFolder, name }: Plan): string {
  return join(dataFolder, `${name}+answers`);
}

/** Undefined where the log is off, or the pipeline makes no call. */
export function createAnswerLog(plan: Plan, runtime: Runtime): AnswerLog | undefined {
  if (!plan.answerLogOptions || plan.requests.length === 0) return undefined;
  return new AnswerLog(folderOnDisk(answersFolder(plan)), plan.answerLogOptions.max_size, runtime);
}

/** `leader` must be open. Its generation tells the answers from before a reset, also in a data folder that the reset never saw. */
export function loggedRun({ replay, source, retention, refresh }: Plan, leader: Sink): LoggedRun {
  return {
    series: digestOf([leader.generation, replay?.revision]),
    storesForGood: readsBack(leader),
    stableOffsets: source.stableOffsets,
    // An answer that is old enough to be refreshed must not pass for a new one.
    retentionMs: refresh?.after ? Math.min(refresh.after, retention ?? refresh.after) : retention,
  };
}

/** Undefined for a request whose answers are logged only as part of the row's result. */
export function answerSettings(plan: Plan, at: number, own: OwnCode): AnswerSettings | undefined {
  const { requests } = plan;
  const request = requests[at] as PlannedRequest;
  const { name, paginate, raw } = request.options;
  const isLogin = requests.some(({ builder }) => builder.credentials.some((field) => field.startsWith(`${name}.`)));
  if (raw || isLogin || (!paginate && at === requests.length - 1)) return undefined;
  return {
    digest: digestOf([name, senderOf(plan, request, own)]),
    readsCookies: /set-cookie/i.test(JSON.stringify(requests.map(({ options }) => options))),
  };
}

/** A success does not depend on timeouts, retries or limits, so a run can be killed to change those. */
export function resultSettings(plan: Plan, own: OwnCode): ResultSettings {
  const { requests } = plan;
  const ofSuccess = requests.map((request) => {
    const { name, response, paginate, batch } = withoutCredentials(plan, request);
    return [name, senderOf(plan, request, own), response, paginate, { ...batch, size: 0 }, responseFields(request)];
  });
  const all = requests.map((request) => withoutCredentials(plan, request));
  return {
    digests: { ok: digestOf(ofSuccess), failed: digestOf([ofSuccess, all]) },
    responseColumns: requests.flatMap(responseFields).map(({ name }) => name),
    isList: requests.length > 1,
    logsFailures: !plan.sinks[0]?.refusesFailures,
  };
}

/** All that can change a request or its answer after the templates: who asks, and the user's own code. */
function senderOf(plan: Plan, request: PlannedRequest, own: OwnCode): unknown {
  const { options } = request;
  const { auth, transport, redirects, allow_origins, raw, middleware } = withoutCredentials(plan, request);
  const modules = [...options.middleware, options.auth, options.transport].flatMap((part) =>
    part?.type === "module" ? contentOf(resolve(plan.baseDir, part.path)) : [],
  );
  const changing = middleware.filter(({ type }) => type === "headers" || type === "module");
  const code = [...(own.middleware ?? []), own.auth?.sign, own.transport].map(String);
  return [auth, transport, redirects, allow_origins, raw, changing, modules, code];
}

/** Loading the module says what is wrong with a file that cannot be read. */
function contentOf(path: string): string {
  try {
    return readFileSync(path, "latin1");
  } catch {
    return "";
  }
}

/** A new key makes no answer stale, and no digest in the log is made from a key. */
function withoutCredentials({ secrets }: Plan, { options }: PlannedRequest): RequestOptions {
  const credentials = secrets.written.flatMap(({ path, value }) => (path[0] === "request" ? value : []));
  const blanked = (leaf: unknown): unknown => (typeof leaf === "string" ? withBlanks(leaf, credentials) : leaf);
  return mapLeaves(options, [], blanked) as RequestOptions;
}

function digestOf(settings: unknown): string {
  const json = JSON.stringify(settings, (_, value) => (typeof value === "bigint" ? String(value) : value));
  return hash("sha256", json).slice(0, 12);
}
