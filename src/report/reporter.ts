import { hash } from "node:crypto";
import { mkdtemp, rm } from "node:fs/promises";
import { tmpdir } from "node:os";
import { join } from "node:path";
import type { ObjectStore } from "../clients/object-store/store.js";
import { FatalError, messageOf, OutageError, UsageError } from "../core/errors.js";
import type { Runtime } from "../core/runtime.js";
import { localFile } from "../formats/byte-source.js";
import type { QueryableSink } from "../sinks/sink.js";
import { analyze, analyzeStored, type EventCounts, type Report, reportBytes } from "./analyze.js";
import { columnsNamed } from "./columns.js";
import type { CountedFields } from "./counted.js";
import { Events } from "./events.js";
import { jobAt } from "./job.js";
import { type Due, type MinuteRange, ReportJournal } from "./journal.js";
import { MinuteNames } from "./minutes.js";
import type { PlannedReport } from "./plan.js";
import { postReport } from "./post.js";

const MINUTES_AT_ONCE = 2;
const SCRATCH = join(tmpdir(), "rowcall-minute-");

/** Exports, analyzes and posts minutes. While ClickHouse, the store or the URL is away, it throws an OutageError. */
export class Reporter {
  readonly minutesPerRound = 30;
  readonly names: MinuteNames;
  /** Rises with each report that is written or posted. */
  progress = 0;
  private readonly signatures: string;

  private constructor(
    readonly options: PlannedReport,
    readonly store: ObjectStore,
    readonly journal: ReportJournal,
    private readonly events: Events,
    private readonly counted: CountedFields,
    private readonly runtime: Runtime,
  ) {
    this.names = new MinuteNames(options.time_zone);
    this.signatures = events.signatures(hash("sha256", JSON.stringify(counted)).slice(0, 8));
  }

  /** Makes what is missing. */
  static async open(
    options: PlannedReport,
    { connection, table }: QueryableSink,
    store: ObjectStore,
    runtime: Runtime,
  ): Promise<Reporter> {
    const { url, error_values } = options;
    const named = columnsNamed(table.resultSchema, options);
    try {
      if (connection.versionProblem)
        throw new FatalError(`${connection.versionProblem} for reports. Upgrade the server, or remove "report".`);
      await rm(await mkdtemp(SCRATCH), { recursive: true });
      await store.make();
      await ReportJournal.prepare(connection, table.name);
      const job = await jobAt(store, options, () => ReportJournal.latestReports(connection, table.name));
      const [events, journal] = [
        new Events(connection, table, named),
        new ReportJournal(connection, table.name, job, url),
      ];
      await events.prepare();
      return new Reporter(options, store, journal, events, { ...named, error_values }, runtime);
    } catch (error) {
      store.close();
      if (error instanceof FatalError) throw error;
      throw new FatalError(`cannot prepare the reports in ${store.description}: ${messageOf(error)}`);
    }
  }

  /** Writes the oldest few of the span's minutes that are due, and gives them in order. None starts after `stop`. */
  async writeSome(range: MinuteRange, stop: AbortSignal): Promise<{ minute: number; report: Report }[]> {
    const due = await this.journal.due(this.signatures, range, this.minutesPerRound);
    const written: { minute: number; report: Report }[] = [];
    const failures: unknown[] = [];
    // One minute's own fault holds up no other.
    const goesOn = (): boolean => !stop.aborted && failures.every((error) => error instanceof UsageError);
    const lane = async (): Promise<void> => {
      for (let next = due.shift(); next && goesOn(); next = due.shift()) {
        const { minute } = next;
        await this.write(next).then(
          (report) => written.push({ minute, report }),
          (error) => failures.push(error),
        );
      }
    };
    await Promise.all(Array.from({ length: MINUTES_AT_ONCE }, lane));
    if (failures.length > 0) throw failures[0];
    return written.sort((a, b) => a.minute - b.minute);
  }

  /** Posts, oldest first, each report whose figures the URL has not had. */
  async post(stop: AbortSignal): Promise<void> {
    while (!stop.aborted) {
      const { url, headers } = this.options.recipient();
      if (!url) return;
      // A webhook's path is its secret.
      const { origin } = new URL(url);
      const reports = await this.journal.unposted(this.minutesPerRound);
      for (const unposted of reports) {
        if (stop.aborted) return;
        const name = this.names.nameOf(unposted.minute);
        const refusal = await postReport(url, headers, unposted).catch((error) => {
          throw new OutageError(`cannot post ${name} to ${origin}: ${messageOf(error)}`);
        });
        this.notePost(refusal ? `${origin} refused the report ${name} with HTTP ${refusal}` : undefined);
        await this.journal.posted(unposted);
        this.progress++;
      }
      if (reports.length < this.minutesPerRound) return;
    }
  }

  private notePost(refusal: string | undefined): void {
    if (refusal) this.runtime.log("error", refusal);
    const tally = this.runtime.metrics?.reports.post;
    if (!tally) return;
    tally.isLatestRefused = !!refusal;
    if (refusal) {
      tally.refused++;
      tally.failed(refusal);
    } else tally.succeeded();
  }

  private async write(due: Due): Promise<Report> {
    const name = this.names.nameOf(due.minute);
    const written = due.signature ? await this.export(due, name) : await analyzeStored(this.store, name, this.counted);
    const { report } = written;
    const figures = typeof report === "string" ? report : { ...report, process_time: 0 };
    const digest = this.options.url ? hash("sha256", JSON.stringify(figures)).slice(0, 32) : "";
    await this.journal.written(due, digest, JSON.stringify(written));
    this.progress++;
    this.runtime.metrics?.reports.write.succeeded();
    const events = typeof report === "string" ? 0 : report.total_events;
    this.runtime.log("info", due.written > 0 ? "report revised" : "report written", { minute: name, events });
    return written;
  }

  private async export({ minute, signature, written }: Due, name: string): Promise<Report> {
    const folder = await mkdtemp(SCRATCH);
    const path = join(folder, "minute.parquet");
    try {
      const expected = await this.events.count(minute, signature);
      const last: Report | null = written > 0 ? JSON.parse((await this.journal.lastReport(minute)) || "null") : null;
      const hasShrunk = typeof last?.report === "object" && last.report.total_events > expected;
      // Rows that `retention` has deleted are only in the stored file now, so that file and its report stay.
      if (hasShrunk && (this.options.hasRetention || (await this.events.haveRetention()))) return last;
      await this.events.export(minute, path);
      // An export that failed midway has no footer, and is never put.
      const report = await analyze([{ key: `${name}.parquet`, file: await localFile(path) }], name, this.counted).catch(
        (error) => {
          throw error instanceof FatalError && !(error instanceof UsageError)
            ? new OutageError(`the export of ${name} was cut short`)
            : error;
        },
      );
      const { total_events } = report.report as EventCounts;
      if (total_events < expected)
        throw new OutageError(`the export of ${name} has ${total_events} of its ${expected} events`);
      await this.store.put(`${name}.parquet`, { path });
      await this.store.put(`${name}.json`, reportBytes(report));
      return report;
    } finally {
      await rm(folder, { recursive: true, force: true });
    }
  }
}
