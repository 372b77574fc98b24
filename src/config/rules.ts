import type { RefreshOptions } from "../refresh/options.js";
import type { Outline } from "./outline.js";

type Settings = Partial<
  Record<"order" | "key" | "concurrency" | "max_concurrency" | "request" | "report" | "retention", unknown>
> & { refresh?: RefreshOptions | undefined; id?: string[] | undefined; fields?: object | undefined };

const NEEDS_CLICKHOUSE = 'needs ClickHouse among the sinks. "- { type: clickhouse }" adds the embedded one';

/** Checks the rules that span several keys of a config. `refuse` gets the key at fault, and what is wrong with it. */
export function checkRules(settings: Settings, outline: Outline, refuse: (key: string, message: string) => void): void {
  const { order, key, concurrency, max_concurrency, id, request, refresh, report, retention } = settings;
  const source = outline.source.traits;
  const sinks = outline.sinks.map(({ traits }) => traits);
  const [leader] = sinks;

  if (order === "key" && !key && !source.hasKeys)
    refuse("order", `is "key", but a ${source.noun} has no keys. Name the fields: "key: [user_id]"`);
  if (order !== "none" && source.whyUnordered) refuse("order", source.whyUnordered);
  if (order !== "key" && key) refuse("key", 'has no effect without "order: key"');
  if (concurrency !== "auto" && max_concurrency) refuse("max_concurrency", 'has no effect without "concurrency: auto"');

  const replacing = sinks.find(({ replacesAllBy }) => replacesAllBy);
  if (replacing && !source.hasEnd)
    refuse("sinks", `has ${replacing.replacesAllBy}, which needs a source with an end: a table or a file`);
  if (replacing && source.isIncremental)
    refuse(
      "sinks",
      `has ${replacing.replacesAllBy}, which would delete every row that "incremental" does not read. Use merge_upsert`,
    );
  const sharesLedger = !source.stableOffsets && !source.whyNotShared && !outline.isDirectCopy;
  if (sharesLedger && !sinks.some(({ findsById, isSingleProcess }) => findsById && !isSingleProcess))
    refuse("sinks", "needs a ClickHouse server, in which the workers that share a table see which rows are done");
  if (id && !leader?.findsById) refuse("id", NEEDS_CLICKHOUSE);
  if (refresh && !id)
    refuse("refresh", 'needs "id", which tells a changed row from a new one. Name the fields: "id: [order_id]"');
  if (refresh?.after && !request)
    refuse("refresh", 'has "after", but there is no request to send again. "changed: true" copies changed rows again');
  const keeping = refresh && sinks.find(({ replacesNoneBy }) => replacesNoneBy);
  if (keeping)
    refuse("refresh", `replaces results, and ${keeping.replacesNoneBy} never replaces a row. Use merge_upsert`);
  // A copy has no request_id, so its rows are merged by the id's columns, which hold the source's own values.
  const computed = id?.find((name) => Object.hasOwn(settings.fields ?? {}, name));
  if (refresh && computed && !request && sinks.some(({ addsRepeats }) => addsRepeats))
    refuse(
      "refresh",
      `cannot replace an appended row by the computed id "${computed}". Store the id under "columns", and use merge_upsert with that column as its "key"`,
    );
  if (report && !leader?.isQueryable) refuse("report", NEEDS_CLICKHOUSE);
  if (retention && !sinks.some(({ takesRetention }) => takesRetention))
    refuse(
      "retention",
      "deletes results in ClickHouse, and no sink is one. Remove it, and use the other store's own expiry",
    );
  if (sinks.length > 1 && outline.sinks[0]?.spec.leaderRank === undefined)
    refuse("sinks", `has several, and so ${NEEDS_CLICKHOUSE}`);

  const read = source.topic;
  const isRead = ({ topic }: (typeof sinks)[number]): boolean =>
    !!topic && topic.topic === read?.topic && topic.brokers.some((broker) => read.brokers.includes(broker));
  if (sinks.some(isRead)) refuse("sinks", "has the source's own topic, whose rows would go round for ever");
}
