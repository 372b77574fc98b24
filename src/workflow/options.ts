import { Cron } from "croner";
import { z } from "zod";
import { compiles, duration, integer, text, timeZone } from "../config/values.js";
import { suggest } from "../core/nearest.js";
import { cycleIn, upstreamOf } from "./graph.js";
import { TRIGGER_RULES } from "./trigger.js";

const NAME = /^[A-Za-z][\w.-]{0,99}$/;
const NAME_RULE = "must be a letter, and then up to 99 letters, digits, dots, dashes and underscores";
/** Airflow refuses a longer tag. */
const TAG_RULE = "must have 1 to 100 characters";

const retries = integer(0, 100);
const delay = z.union(
  [z.literal(["0s", 0]).transform(() => 0), duration],
  "must be a time with its unit, such as 300s",
);
const word = z.union([z.string(), z.number(), z.boolean()]).transform(String);

function checkCron(pattern: string): void {
  // croner would take a text with a colon for a single date.
  if (!/^\s*(@\w+|[^\s:]+(\s+[^\s:]+){4,6})\s*$/.test(pattern))
    throw new Error('must be a cron expression, such as "30 4 * * *"');
  if (!new Cron(pattern).nextRun()) throw new Error("is never due");
}

const taskOptions = z
  .strictObject({
    pipeline: text.optional().describe("A config, which is run to its end"),
    report: text.optional().describe("A config, whose reports are brought up to date"),
    command: z
      .array(word, "must be a list: the program, then each argument")
      .refine(([program]) => program, "must begin with a program")
      .optional()
      .describe("A program and its arguments, with no shell. Exit code 99 means skipped"),
    after: z
      .union([z.array(text), text.transform((name) => [name])], "must be a list of tasks")
      .optional()
      .describe("The tasks before it, in place of those that order gives"),
    trigger_rule: z.enum(TRIGGER_RULES).default("all_success").describe("How the tasks before it must have ended"),
    retries: retries.optional().describe("In place of the workflow's"),
    retry_delay: delay.optional().describe("In place of the workflow's"),
    timeout: duration.optional().describe("After so long, a try is stopped and has failed"),
    cpu: word
      .pipe(z.string().regex(/^\d+(\.\d+)?m?$/, "must be cores, such as 2 or 500m"))
      .default("1")
      .describe("The processors of its pod, in an Airflow export"),
    memory: z
      .string()
      .regex(/^\d+(Ki|Mi|Gi|k|M|G)$/, "must be as Kubernetes writes it, such as 512Mi")
      .default("1Gi")
      .describe("The memory of its pod, in an Airflow export"),
  })
  .refine(
    ({ pipeline, report, command }) => [pipeline, report, command].filter(Boolean).length === 1,
    'needs one of "pipeline", "report" and "command"',
  );

export const workflowSchema = z
  .strictObject({
    name: z.string().regex(NAME, NAME_RULE),
    description: text.optional().describe("What the workflow does, for the Airflow export"),
    tags: z
      .array(word.pipe(z.string().min(1, TAG_RULE).max(100, TAG_RULE)), "must be a list, such as [orders, nightly]")
      .default([])
      .describe("Labels to filter by, for the Airflow export"),
    schedule: text.superRefine(compiles(checkCron)).optional().describe("A cron expression"),
    time_zone: timeZone.default("UTC").describe("The time zone of the schedule and the start date"),
    start_date: z
      .string()
      .regex(/^\d{4}-\d\d-\d\d([T ]\d\d:\d\d(:\d\d)?)?$/, {
        error: "must be like 2025-01-15 or 2025-01-15T04:30",
        abort: true,
      })
      .refine(
        (date) =>
          new Date(`${date.slice(0, 10)}T${date.slice(11) || "00:00"}Z`).toJSON()?.startsWith(date.slice(0, 10)),
        "is no real date",
      )
      .transform((date) => `${date.slice(0, 10)}T${`${date.slice(11) || "00:00"}:00`.slice(0, 8)}`)
      .optional()
      .describe("Nothing is scheduled before it"),
    max_active_runs: integer(1, 100).default(1).describe("Runs at the same time"),
    retries: retries.default(1).describe("Further tries of a task that fails"),
    retry_delay: delay.prefault("300s").describe("The wait before each retry"),
    order: z
      .union(
        [z.enum(["parallel", "sequential"]), z.strictObject({ groups_of: integer(1, 1000) })],
        "must be parallel, sequential or {groups_of: 3}",
      )
      .default("parallel")
      .describe('The order of the tasks that have no "after"'),
    tasks: z.record(z.string(), taskOptions).describe("A name for each, and under it these keys"),
  })
  .superRefine(({ tasks, order }, context) => {
    const refuse = (message: string, ...path: (string | number)[]): void =>
      context.addIssue({ code: "custom", path: ["tasks", ...path], message });
    const names = Object.keys(tasks);
    if (names.length === 0) refuse("must not be empty");
    for (const [name, { after = [] }] of Object.entries(tasks)) {
      if (!NAME.test(name)) refuse(NAME_RULE, name);
      for (const other of after)
        if (!names.includes(other))
          refuse(`names "${other}", which is no task. ${suggest(other, names).replace(/[.]$/, "")}`, name, "after");
    }
    const cycle = cycleIn(upstreamOf(tasks, order));
    if (cycle) refuse(`makes a cycle: ${cycle.join(" after ")}`, cycle[0] ?? "", "after");
  })
  .transform(({ tasks, order, retries: tries, retry_delay, ...workflow }) => {
    const upstream = upstreamOf(tasks, order);
    const filled = Object.entries(tasks).map(([name, task]) => ({
      ...task,
      name,
      after: upstream.get(name) ?? [],
      retries: task.retries ?? tries,
      retry_delay: task.retry_delay ?? retry_delay,
    }));
    return { ...workflow, tasks: filled };
  });

export type Workflow = z.infer<typeof workflowSchema>;
export type Task = Workflow["tasks"][number];
