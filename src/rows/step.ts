import type { ConfiguredExpression } from "../expr/configured.js";
import type { CallContext } from "../http/context.js";
import type { CallSlot, Send } from "../http/exchange.js";
import type { RequestBuilder } from "../http/request/request-builder.js";
import type { Columns } from "../types/columns.js";
import type { Result } from "./result.js";
import type { Task } from "./task.js";

/** One request of a pipeline, ready to send. */
export interface Step {
  /** Only in a list of requests. */
  name: string | undefined;
  /** A row for which this does not hold skips the request. */
  when: ConfiguredExpression | undefined;
  builder: RequestBuilder;
  send: Send;
  judge: CallContext["judge"];
  /** Whether the expressions of its layers read anything but `response`, and whether they read `responses`. */
  layersRead: { scope: boolean; responses: boolean };
  /** Its answers go to the answer log one by one. */
  logsAnswers: boolean;
  raw: boolean;
  columns: Columns | undefined;
}

/** Finishes each task with a result, failed or not. It rejects only when the rest are abandoned, or the run cannot go on. */
export type Caller = (tasks: Task[], slot: CallSlot, finish: (task: Task, result: Result) => void) => Promise<void>;
