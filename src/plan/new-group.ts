import { counted } from "../core/counts.js";
import type { Log } from "../core/runtime.js";
import type { GroupStart } from "../sources/source.js";
import type { Plan } from "./plan.js";

const LARGE_BACKLOG = 10_000;

/** What a group with no offsets is about to do. The counts are of offsets, so they include tombstones and stored rows. */
export function describeGroup({ source, requests }: Plan, { start, skipped, backlog }: GroupStart): string {
  const opening = `The group ${source.group?.name} is new`;
  const ahead = `up to ${counted(backlog, "row")} that the topic already holds`;
  const verb = requests.length > 0 ? "call" : "copy";
  if (start)
    return `${opening}. With "start: ${start}" it leaves out about ${counted(skipped, "row")}, and will ${verb} ${ahead}.`;
  if (backlog === 0) return `${opening}, and the topic is empty.`;
  return `${opening}, and will ${verb} ${ahead}. To leave them out, set the source's "start" to latest or a time before the first run.`;
}

/** Warns where calls for a large backlog may come as a surprise. */
export function announceGroup(plan: Plan, group: GroupStart, log: Log, isLimited: boolean): void {
  const { start, skipped, backlog } = group;
  const isSurprise = !start && !isLimited && backlog >= LARGE_BACKLOG && plan.requests.length > 0;
  const wayBack = ' "start" does not move a group that has begun, so stop the workers and choose another "group" too.';
  log(isSurprise ? "warn" : "info", describeGroup(plan, group) + (isSurprise ? wayBack : ""), { skipped, backlog });
}
