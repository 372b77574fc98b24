import { unlessAborted } from "../core/abort.js";
import { Outages } from "../core/outage.js";
import type { Log, Runtime } from "../core/runtime.js";
import { type Sink, takesLoads } from "../sinks/sink.js";
import type { Load, Source } from "../sources/source.js";
import { historyOf, stageMark } from "./marks.js";
import type { Plan } from "./plan.js";

/** Tells the sinks which load begins, and the source which ranges they all hold. A replay has no source, and no load. */
export async function beginLoad(
  source: Source | undefined,
  sinks: Sink[],
  signal: AbortSignal,
  { plan, log }: { plan: Plan; log: Log },
): Promise<Load | undefined> {
  const history = source && (await historyOf(plan, log, sinks));
  if (history) warnOfUnrefreshedRows(plan, log);
  // A file is read once more to name its load, so that is done only for a sink that needs the name.
  const load = source?.finish || sinks.some(takesLoads) ? await source?.begin?.(signal, history) : undefined;
  let inAll: number[] | undefined;
  for (const [at, planned] of plan.sinks.entries()) {
    const sink = sinks[at];
    if (!sink || !takesLoads(sink)) continue;
    const held = await sink.begin(load?.mark ? { ...load, mark: await stageMark(planned, load.mark, log) } : load);
    if (held) inAll = (inAll ?? [...held]).filter((range) => held.has(range));
  }
  if (inAll) source?.skipRanges?.(new Set(inAll));
  return load;
}

/** Publishes the load in every sink, and only then marks it as finished. */
export async function finishLoad(source: Source, sinks: Sink[], runtime: Runtime, signal: AbortSignal): Promise<void> {
  for (const sink of sinks.filter(takesLoads))
    await new Outages(sink.description, runtime).waitOut(signal, () => unlessAborted(sink.finish(), signal));
  await source.finish?.();
}

function warnOfUnrefreshedRows({ id, refresh }: Plan, log: Log): void {
  if (id && !refresh?.changed)
    log(
      "warn",
      'with "id", a changed row keeps its first result, and the mark moves past it. "refresh: { changed: true }" stores its changes',
    );
  if (refresh?.after)
    log("warn", '"refresh.after" reaches only the rows that a load reads, and "incremental" reads only changed rows');
}
