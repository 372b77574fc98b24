import type { Result } from "../core/result.js";
import { namesCredential, REDACTED } from "../core/secrets.js";
import type { HttpRequest, Middleware, Turn } from "../http/exchange.js";
import { createApi } from "../plan/api.js";
import { checkColumns, createSource } from "../plan/components.js";
import { EXIT } from "./exit-code.js";
import { printable } from "./printable.js";
import { withPlan } from "./with-plan.js";

const SHOWN_BODY_LENGTH = 2000;
const NOT_SENT = new Error("not sent");

export function tryRows(file: string, flags: { rows: number; dry?: boolean }): Promise<number> {
  return withPlan(file, async (plan, runtime) => {
    const print = (lines: string[]): void => console.log(printable(plan.secrets.scrub(lines.join("\n"))));
    const inspect: Middleware = (request, next) => {
      print(requestLines(request));
      return flags.dry ? Promise.reject(NOT_SENT) : next(request);
    };
    const never = new AbortController().signal;
    const turn: Turn = { draining: never, cutOff: never, aside: (wait) => wait };
    const source = await createSource(plan, true, runtime);
    const api = createApi(plan, { hasEnd: true, inspect }, runtime);
    let unanswered = false;
    try {
      const facts = await source.open();
      checkColumns(plan, facts, runtime);
      const sample = await source.sample(flags.rows);
      if (sample.length === 0) runtime.log("warn", `there are no rows in ${facts.description}`);
      for (const { partition, row } of sample) {
        print([
          `# ${row.line ? `line ${row.line}` : `partition ${partition}, offset ${row.offset}`}: ${shorten(row.text)}`,
        ]);
        try {
          const result = await api.call(plan.identify(partition, row), turn);
          unanswered ||= result.attempts > 0 && result.http_status === null;
          print(resultLines(result));
        } catch (error) {
          if (error !== NOT_SENT) throw error;
        }
        console.log();
      }
    } finally {
      await Promise.all([source.close(), api.close()]);
    }
    return unanswered ? EXIT.unfinished : EXIT.finished;
  });
}

function shorten(text: string): string {
  return text.length > SHOWN_BODY_LENGTH ? `${text.slice(0, SHOWN_BODY_LENGTH)}… (${text.length} characters)` : text;
}

function message(mark: string, firstLine: string, headers: Record<string, unknown>, body: string): string[] {
  const headerLines = Object.entries(headers).map(
    ([name, value]) => `${name}: ${namesCredential(name) ? REDACTED : value}`,
  );
  return [firstLine, ...headerLines, ...(body ? ["", ...body.split("\n")] : [])].map((line) =>
    `${mark} ${line}`.trimEnd(),
  );
}

function requestLines({ method, origin, path, headers, body }: HttpRequest): string[] {
  return message(">", `${method} ${origin}${path}`, headers, String(body ?? ""));
}

function resultLines(result: Result): string[] {
  const { http_status, latency_ms, response_headers, response_body, error_kind, error } = result;
  const answer =
    http_status === null
      ? []
      : message("<", `${http_status} in ${latency_ms} ms`, response_headers, shorten(response_body));
  return [...answer, result.ok ? "= ok" : `= failed (${error_kind}): ${error}`];
}
