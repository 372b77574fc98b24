import { sumOf } from "../../actors/run-stats.js";
import { loadConfig } from "../../config/load.js";
import { type Config, configSchema } from "../../config/schema.js";
import { UsageError } from "../../core/errors.js";
import type { Runtime } from "../../core/runtime.js";
import type { ReplayRequest } from "../../replay/options.js";
import { PlannedReplay } from "../../replay/planned-replay.js";
import { parseTime } from "../../report/times.js";
import type { Bound, Bounds } from "../../sources/bounds.js";
import { EXIT } from "../exit-code.js";
import { warnOfStaleFailures } from "../output/advice.js";
import { checkRunFlags, type Ending, type RunFlags, withOutput } from "../run-flags.js";
import { withLoaded } from "../with-plan.js";
import { runWorkers } from "../workers.js";
import { runHere } from "./run.js";

interface ReplayFlags extends ReplayRequest, RunFlags {
  rate?: number;
  dry?: boolean;
}

const FINISHED: Ending = { exitCode: EXIT.finished, isClean: true };

export function replay(file: string, given: ReplayFlags): Promise<number> {
  const flags = { ...given, configPath: file };
  const { from, to, partitions, force, failed, outdated, id, revision, restart, rate, dry } = flags;
  checkRunFlags(flags);
  if (dry && flags.output) throw new UsageError('--dry changes nothing. "rowcall export" writes the present results.');
  if (force && failed) throw new UsageError("--force calls every row, and --failed only failures. Choose one.");
  if (outdated && (force || failed))
    throw new UsageError(`--outdated and ${force ? "--force" : "--failed"} each choose the rows to call. Choose one.`);
  if (!from && !to && !failed && !outdated)
    throw new UsageError("say what to replay: --from, --to, --failed or --outdated. --from 0 is everything.");
  if (failed && (flags.workers ?? 1) > 1)
    throw new UsageError("--failed runs on one worker. --partitions can split it.");
  const loaded = loadConfig(file, process.env, configSchema);
  // A replay serves no dashboard unless asked, since the live worker may have the port.
  const config = { ...withRate(loaded.config, rate), monitor: undefined };
  const bounds = boundsOf(flags, config.report?.time_zone ?? "UTC");

  const request = { from, to, partitions, force, failed, outdated, id, revision, restart };

  return withLoaded({ ...loaded, config }, (plan, runtime) =>
    withOutput(plan, flags, async () => {
      const planned = await PlannedReplay.open(plan, request, bounds, !!dry, runtime);
      try {
        const stale = await planned.staleFailures();
        if (stale) warnOfStaleFailures(file, stale, runtime.log);
        if (dry) await printCount(planned, flags);
        return dry ? FINISHED : await runReplay(planned, flags, runtime);
      } finally {
        await planned.close();
      }
    }),
  );
}

async function runReplay(planned: PlannedReplay, flags: ReplayFlags, { log }: Runtime): Promise<Ending> {
  const { plan } = planned;
  if (flags.workers && flags.outdated && !plan.source.stableOffsets)
    throw new UsageError(
      `--outdated reads a ${plan.source.noun} in one process. Leave out --workers, and raise concurrency.`,
    );
  const isLimited = plan.requests.some(({ options }) => options.middleware.some(({ type }) => type === "rate_limit"));
  if (plan.source.group && isLimited && !flags.rate && !flags.revision)
    log("warn", "the replay takes the whole rate_limit, on top of what live workers take. --rate lowers it.");
  const ending = await planned.unlessFinished(() =>
    flags.workers
      ? runWorkers(plan, { ...flags, toEnd: true }, [`--revision=${planned.replay.revision}`])
      : runHere(plan, flags, { replay: planned }),
  );
  if (!ending && flags.json) console.log(JSON.stringify({ ...sumOf([], 0), finished: true }));
  return ending ?? FINISHED;
}

async function printCount(planned: PlannedReplay, { json, limit }: ReplayFlags): Promise<void> {
  const counts = await planned.count(limit);
  const { rows, to_call, calls } = counts;
  console.log(
    json
      ? JSON.stringify(counts)
      : `${calls} calls, for ${to_call} of ${rows} rows. Retries and further pages come on top.`,
  );
}

/** Each row makes each request, so each gets an equal part. The config's own limits still hold. */
function withRate(config: Config, rate: number | undefined): Config {
  if (rate === undefined) return config;
  const request = config.request?.map((one, _, all) => {
    const limit = { type: "rate_limit", per_second: rate / all.length } as const;
    return { ...one, middleware: [...one.middleware, limit] };
  });
  return { ...config, request };
}

function boundsOf({ from, to, partitions }: ReplayRequest, timeZone: string): Bounds {
  const bound = (text: string | undefined, flag: string): Bound | undefined => {
    if (text === undefined) return undefined;
    return /^\d{1,15}$/.test(text) ? { offset: Number(text) } : { time: parseTime(text, flag, timeZone) };
  };
  const bounds = { from: bound(from, "--from"), to: bound(to, "--to"), partitions };
  const [[fromKind, first] = [], [toKind, last] = []] = [bounds.from, bounds.to].map(
    (one) => Object.entries(one ?? {})[0],
  );
  if (fromKind && fromKind === toKind && Number(last) <= Number(first))
    throw new UsageError("--to must be after --from. What it names is not included.");
  return bounds;
}
