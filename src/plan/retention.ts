import { spellDuration } from "../config/values.js";
import type { Log } from "../core/runtime.js";
import type { Plan } from "./plan.js";

/** Warns where the source can bring a row again after `retention` has deleted its result. */
export async function warnOfRetention(plan: Plan, log: Log): Promise<void> {
  const { retention, source, requests, id } = plan;
  if (!retention) return;
  const ours = `"retention" is ${spellDuration(retention)}`;
  const again = requests.length > 0 ? "called again" : "copied again";
  // Without `id`, each load of a table has results of its own.
  if (source.hasEnd && requests.length > 0 && (source.stableOffsets || id))
    log(
      "warn",
      `${ours}, and each run reads the whole ${source.noun}. A row whose result has been deleted is ${again}.`,
    );
  const watcher = await source.group?.watch();
  const kept = await watcher?.retentionMs().finally(() => watcher.close());
  if (kept === undefined || kept <= retention) return;
  log(
    "warn",
    `${ours}, and the topic ${source.topic?.topic} keeps records ${Number.isFinite(kept) ? `for ${spellDuration(kept)}` : "for ever"}. ` +
      `After a replay or a loss of the group's offsets, a row whose result has been deleted is ${again}. ` +
      'To rule that out, make "retention" at least as long as the topic\'s retention.ms.',
  );
}
