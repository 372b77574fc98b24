import { type FieldReader, fieldReader, type JsonObject, printJson, textOf } from "../core/json.js";
import type { CallSlot, CallStats, HttpRequest, HttpResponse } from "../http/exchange.js";
import { REQUEST_ID_FIELD } from "../http/request/request-builder.js";
import { headerTexts, responseValue, templateValues } from "../http/response-value.js";
import { bodyText } from "../http/transport/content.js";
import type { Result } from "./result.js";
import { type DraftContext, ResultDraft } from "./result-draft.js";
import { fieldsOf } from "./row.js";
import type { Caller, Step } from "./step.js";
import type { Task } from "./task.js";

/** With no request, a row is its own result. */
export function rowCopier({ secrets }: Pick<DraftContext, "secrets">): (task: Task) => Result {
  // Reading the clock would cost more than the copy.
  const context: DraftContext = { secrets, clock: { now: () => 0 } };
  const none: CallStats = { attempts: 0, latencyMs: 0 };
  return (task) => {
    const draft = new ResultDraft(task, context);
    try {
      if (task.refusal) throw task.refusal;
      // A schema has checked the row.
      if (!task.columns && !task.fields) fieldsOf(task.row);
      return draft.succeeded(none);
    } catch (error) {
      return draft.failed(error, none);
    }
  };
}

/** Makes each row's requests in order, and stops at the first that fails. */
export function rowCaller(steps: Step[], context: DraftContext): Caller {
  const plan: RowPlan = {
    steps,
    context,
    fieldsFor: templateFields(steps),
    placeholders: steps.flatMap(({ builder }) => [...builder.required, ...builder.optional]),
    credentials: steps.flatMap(({ builder }) => builder.credentials).map(fieldReader),
    keepsResponses: steps.some(({ when, layersRead }) => layersRead.responses || when?.mayRead("responses")),
  };
  // Every variable here is saved and restored at each await, so the work is in RowCall, and the loops have no iterators.
  return async (tasks, slot, finish) => {
    for (let at = 0; at < tasks.length; at++) {
      const call = new RowCall(tasks[at] as Task, slot, plan);
      let result: Result;
      try {
        for (let answer = call.sendNext(); answer; answer = call.sendNext()) call.answered(await answer);
        result = call.succeeded();
      } catch (error) {
        result = call.failed(error);
      } finally {
        call.release();
      }
      finish(call.task, result);
    }
  };
}

interface RowPlan {
  steps: Step[];
  context: DraftContext;
  fieldsFor(task: Task): JsonObject;
  placeholders: string[];
  /** Such as the token from a login request. */
  credentials: FieldReader[];
  keepsResponses: boolean;
}

/** One row's way through its requests. */
class RowCall {
  private readonly draft: ResultDraft;
  private readonly callStats: CallStats = { attempts: 0, latencyMs: 0 };
  private readonly responses: JsonObject | undefined;
  private fields: JsonObject | undefined;
  /** The index of the latest step. */
  private at = -1;
  private request: HttpRequest | undefined;
  private releases: (() => void)[] | undefined;

  constructor(
    readonly task: Task,
    private readonly slot: CallSlot,
    private readonly plan: RowPlan,
  ) {
    this.draft = new ResultDraft(task, plan.context);
    this.responses = plan.keepsResponses ? {} : undefined;
  }

  /** Sends the next request whose `when` holds. Undefined after the last. */
  sendNext(): Promise<HttpResponse> | undefined {
    const { task, plan, responses } = this;
    this.fields ??= plan.fieldsFor(task);
    while (++this.at < plan.steps.length) {
      const step = plan.steps[this.at] as Step;
      this.draft.begin(step);
      if (step.when && !step.when.holds({ row: task.fields, record: task.record, responses })) continue;
      this.request = this.render(step, this.fields);
      return step.send(this.request);
    }
    return undefined;
  }

  /** Throws a RowError if the answer is no success. */
  answered(response: HttpResponse): void {
    const { steps } = this.plan;
    const step = steps[this.at] as Step;
    const text = bodyText(response);
    if (step.name && this.at < steps.length - 1) this.offerToLater(step.name, response, text);
    this.draft.answered(response, step.judge(this.request as HttpRequest, response), text);
  }

  succeeded(): Result {
    return this.draft.succeeded(this.callStats);
  }

  failed(error: unknown): Result {
    return this.draft.failed(error, this.callStats);
  }

  /** Stops hiding the credentials that the row has obtained. */
  release(): void {
    if (this.releases) for (const release of this.releases) release();
  }

  private render({ name, builder, layersRead, logsAnswers }: Step, fields: JsonObject): HttpRequest {
    const { task, slot, draft, callStats, responses } = this;
    const key = task.key ?? task.id;
    const head = builder.head(fields, name ? `${key}.${name}` : key);
    const { method, origin, path } = head;
    const headers = task.row.trace ? { ...task.row.trace, ...head.headers } : head.headers;
    const templated = builder.body?.render(fields, builder.body.isRow ? rowText(task) : "");
    const body = templated ?? head.body;
    if (this.at === 0) draft.rendered(head, templated);
    draft.requested(head);
    // Once a row has made a call, a drain lets it finish.
    const signal = callStats.attempts > 0 ? slot.cutOff : slot.draining;
    const scopes = layersRead.scope ? [{ row: task.fields, record: task.record, responses }] : undefined;
    return {
      method,
      origin,
      path,
      headers,
      body,
      signal,
      slot,
      callStats,
      scopes,
      task: logsAnswers ? task : undefined,
      freshSince: task.freshSince,
    };
  }

  /** A later template reads {name.status}, {name.headers.…} and {name.body.…}. */
  private offerToLater(name: string, response: HttpResponse, text: string | undefined): void {
    const { placeholders, credentials, context } = this.plan;
    const answer = responseValue(response.status, headerTexts(response), text);
    if (this.responses) this.responses[name] = answer;
    const values = templateValues(name, answer, placeholders);
    Object.assign(this.fields as JsonObject, values);
    const obtained = credentials.flatMap((read) => read(values) ?? []);
    if (obtained.length === 0) return;
    this.releases ??= [];
    this.releases.push(context.secrets.hideWhileInUse(obtained.map(textOf)));
  }
}

/** Reads what a row offers to templates. Throws a RowError for a row that cannot be called. */
export function templateFields(steps: Step[]): (task: Task) => JsonObject {
  const wantsId = steps.some(({ builder }) => [...builder.required, ...builder.optional].includes(REQUEST_ID_FIELD));
  return (task) => {
    if (task.refusal) throw task.refusal;
    const fields = task.fields ?? fieldsOf(task.row);
    if (wantsId) return { ...fields, [REQUEST_ID_FIELD]: task.key ?? task.id };
    // A list of requests adds its answers to the fields, and expressions must not see them there.
    return steps.length > 1 ? { ...fields } : fields;
  };
}

/** What `body: row` sends. */
export function rowText({ row, fields, computed }: Task): string {
  return fields && computed ? printJson(fields) : row.text;
}
