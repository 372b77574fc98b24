import { compared, type Pace } from "./contenders.js";
import { inTurn, type Line, median, withBaseline } from "./harness.js";

type Runs = Record<string, () => Promise<Pace>> & { rowcall: () => Promise<Pace> };

const ROUNDS = 9;

/**
 * Compares runs that differ by a few percent. A shared machine's speed drifts by more than that, so each ratio is taken
 * within one round, and every other round runs in the reverse order.
 */
export async function paired(runs: Runs, rounds = ROUNDS): Promise<Line[]> {
  const entries = Object.entries(runs).map(([who, run]) => ({ who, run, paces: [] as Pace[] }));
  for (let round = 0; round < rounds; round++)
    for (const { run, paces } of round % 2 ? entries.toReversed() : entries) paces.push(await run());
  const own = entries.find(({ who }) => who === "rowcall")?.paces ?? [];
  return entries.map(({ who, paces }) => {
    const ratios = (key: keyof Pace): number[] => paces.map((pace, round) => (own[round]?.[key] ?? 0) / pace[key]);
    return {
      who,
      "rows a second, whole process": Math.round(median(paces.map(({ whole }) => whole))),
      "rowcall ÷ this, median of the rounds": median(ratios("whole")).toFixed(3),
      range: `${Math.min(...ratios("whole")).toFixed(2)} to ${Math.max(...ratios("whole")).toFixed(2)}`,
      "the same, steady": median(ratios("steady")).toFixed(3),
      "peak MB": median(paces.map(({ peakMb }) => peakMb)),
    };
  });
}

/** Compares rowcall with its peers, or with the builds that `--against` names. */
export async function versus(runs: Runs, own: "whole" | "steady"): Promise<Line[]> {
  const builds = withBaseline(runs);
  if (builds !== runs) return paired(builds);
  return compared((await inTurn(runs)) as Record<string, Pace> & { rowcall: Pace }, own);
}
