import type { AnswerLog } from "../answer-log/answer-log.js";
import { loggedAnswers } from "../answer-log/logged-answers.js";
import { withLoggedResults } from "../answer-log/logged-results.js";
import { type Json, printJson } from "../core/json.js";
import type { Runtime } from "../core/runtime.js";
import type { ConfiguredExpression } from "../expr/configured.js";
import type { ScopeName } from "../expr/expression.js";
import type { Auth } from "../http/auth/auth.js";
import { AutoConcurrency } from "../http/auto-concurrency.js";
import type { RunControl } from "../http/breaker/run-control.js";
import type { Middleware, Send } from "../http/exchange.js";
import { type CallObserver, watchCall } from "../http/layers/meter.js";
import { RetryAfterGate } from "../http/layers/retry-after-gate.js";
import { createHints } from "../http/rules/hints.js";
import { createJudge } from "../http/rules/judge.js";
import { createSend, type Wiring } from "../http/send.js";
import { BodyBudget } from "../http/transport/body-budget.js";
import { batchCaller } from "../rows/batch-caller.js";
import { rowCaller, rowCopier } from "../rows/caller.js";
import { RequestHasher } from "../rows/request-hash.js";
import type { Result } from "../rows/result.js";
import type { Caller, Step } from "../rows/step.js";
import { toAvro } from "../types/to-avro.js";
import { answerSettings, resultSettings } from "./answer-log.js";
import { limitsFolder, type Plan } from "./plan.js";

/** A program's own parts, for every request of the pipeline. */
export interface Extensions {
  /** Goes inside the middleware that the config lists. The first is outermost. */
  middleware?: Middleware[];
  /** Replaces the config's auth. */
  auth?: Auth;
  /** Replaces the HTTP client. */
  transport?: Send;
}

interface ApiOptions extends Extensions {
  hasEnd: boolean;
  share(): number;
  onCall?(): void;
  run?: RunControl | undefined;
  trial?: Wiring["trial"];
  callBudget?: Wiring["callBudget"];
  answerLog?: AnswerLog | undefined;
}

export interface Api {
  call: Caller;
  /** Set if the pipeline has no request. */
  copy: ReturnType<typeof rowCopier> | undefined;
  /** Under `concurrency: auto`. */
  auto: AutoConcurrency | undefined;
  budget: BodyBudget;
  close(): Promise<void>;
}

/** Undefined for a pipeline with no request, whose results are never outdated. */
export function hasherOf({ requests, expressions, secrets, source, schema }: Plan): RequestHasher | undefined {
  if (requests.length === 0) return undefined;
  const { columns, text } = source.typing;
  const typing = JSON.stringify([columns, text]) + printJson(schema ? toAvro(schema) : null);
  return new RequestHasher({ requests, expressions, secrets, typing });
}

export async function createApi(plan: Plan, options: ApiOptions, { clock, log, metrics }: Runtime): Promise<Api> {
  const { secrets, baseDir, concurrency } = plan;
  const auto = concurrency.auto ? new AutoConcurrency(concurrency.limit, clock) : undefined;
  const ignore = (): void => {};
  const observe: CallObserver = () => {
    options.onCall?.();
    const ended = auto?.observe() ?? ignore;
    return metrics ? watchCall(metrics, ended) : ended;
  };
  const budget = new BodyBudget();
  const wiring: Wiring = { ...options, observe, budget, closers: [] };
  const close = async (): Promise<void> => void (await Promise.allSettled(wiring.closers.map((closer) => closer())));
  const onClose = (action: () => void): void => void wiring.closers.push(action);
  const { columns, ofLayers: layerExpressions } = plan.expressions;
  const isParsedEarly = layerExpressions.at(-1)?.some((one) => one.mayRead("response", "body"));
  const parsedBodies = columns && isParsedEarly ? new WeakMap<Result, Json>() : undefined;
  const shared = {
    clock,
    log,
    metrics,
    secrets,
    baseDir,
    env: plan.env,
    retryAfterGate: new RetryAfterGate(clock),
    share: options.share,
    hasEnd: options.hasEnd,
    run: options.run,
    hasher: hasherOf(plan),
    parsedBodies,
    onClose,
  };
  const { answerLog, callBudget } = options;
  const folder = limitsFolder(plan);
  const batch = plan.requests[0]?.options.batch;

  const steps: Step[] = [];
  for (const [at, request] of plan.requests.entries()) {
    const ofLayers = layerExpressions[at] ?? [];
    const expression = (source: string, key?: string): ConfiguredExpression => {
      const same = ofLayers.filter((one) => one.source === source);
      return (same.find((one) => one.key.endsWith(`.${key}`)) ?? same[0]) as ConfiguredExpression;
    };
    const reads = (name: ScopeName): boolean => ofLayers.some((one) => one.mayRead(name));
    // A user's middleware may be what handles these answers.
    const hasOwnCode = !!options.middleware?.length || request.options.middleware.some(({ type }) => type === "module");
    const hints = hasOwnCode ? undefined : createHints(request.options, at === plan.requests.length - 1, shared);
    const judge = createJudge(request.options, expression, hints);
    const quotas = { folder, request: request.options.name ?? "", isDry: !!options.trial?.dry, onClose };
    const context = { ...shared, judge, expression, quotas, isTrial: !!options.trial };
    const settings = answerLog && answerSettings(plan, at, options);
    const logged = settings && loggedAnswers(answerLog, settings, context);
    const send = await createSend({ ...request, loggedAnswers: logged }, wiring, context);
    steps.push({
      ...request,
      name: request.options.name,
      logsAnswers: !!logged,
      raw: request.options.raw,
      when: plan.expressions.whens[at],
      send,
      judge,
      layersRead: {
        // A limit counts its `cost` once for each scope of a batch.
        scope: (["row", "record", "responses"] as const).some(reads) || (!!batch && ofLayers.length > 0),
        responses: reads("responses"),
      },
    });
  }
  const caller = batch ? batchCaller(steps[0] as Step, batch, shared) : rowCaller(steps, shared);
  const budgeted: Caller = callBudget
    ? (tasks, slot, finish) => callBudget.spendOn(slot, () => caller(tasks, slot, finish))
    : caller;
  const { hasher } = shared;
  const call =
    answerLog && hasher
      ? withLoggedResults(budgeted, answerLog, resultSettings(plan, options), { ...shared, hasher })
      : budgeted;
  const copy = steps.length === 0 ? rowCopier(shared) : undefined;
  if (!columns) return { call, copy, auto, budget, close };
  return {
    call: (tasks, slot, finish) =>
      call(tasks, slot, (task, result) => finish(task, columns.fill(task, result, secrets, parsedBodies?.get(result)))),
    copy: copy && ((task) => columns.fill(task, copy(task), secrets)),
    ...{ auto, budget, close },
  };
}
