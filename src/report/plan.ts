import { type StoreOptions, storeKeys } from "../clients/object-store/options.js";
import { planStore } from "../clients/plan.js";
import type { Environment } from "../config/data-folder.js";
import type { Live } from "../core/files/live-files.js";
import type { Secrets } from "../core/secrets.js";
import type { ReportOptions } from "./options.js";

export type PlannedReport = ReportOptions & {
  to: StoreOptions;
  pipeline: string;
  hasRetention: boolean;
  /** `url` and `headers`, with the present content of the files that they name. */
  recipient: Live<Pick<ReportOptions, "url" | "headers">>;
};

/** `s3` is the store of the pipeline's objects, if it has one. */
export function planReport(
  report: ReportOptions,
  s3: StoreOptions | undefined,
  around: Environment & { name: string; secrets: Secrets; retention: number | undefined },
): PlannedReport {
  const { name } = around;
  // A bucket with no endpoint and no keys is in the sink's store.
  const isInSinks =
    s3?.bucket && report.to?.bucket && !report.to.endpoint && !report.to.access_key && !report.to.profile;
  const own = isInSinks ? ({ ...s3, prefix: undefined, ...report.to } as StoreOptions) : report.to;
  const beside = s3 && { ...s3, prefix: `${s3.prefix || name}-reports` };
  const to = own ?? beside ?? { path: "reports", prefix: name, timeout: storeKeys.timeout.parse(undefined) };
  const recipient = around.secrets.liveTree({ url: report.url, headers: report.headers });
  return { ...report, to: planStore(to, around), pipeline: name, hasRetention: !!around.retention, recipient };
}
