import { mkdirSync, rmSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { clickhouseServer } from "../scripts/services/clickhouse.js";
import { kafkaServer } from "../scripts/services/kafka.js";
import { delayingApi, nginxServer, steadyRate } from "./apis.js";
import { inFolder, inTurn, type Line, percent, rowcall, type Timed, withServers } from "./harness.js";
import { fillTopic, writeRows } from "./rows.js";

const ROWS = 500_000;
const LEFT_ROWS = 1000;

type Usage = Pick<Timed, "seconds" | "peakMb">;

/** Ten times the rows, from a file to embedded ClickHouse, and a run that finds all but the last of them stored. */
export function scale(): Promise<Line[]> {
  return withServers([nginxServer], async ([api]) => {
    const run = async (dir: string, rows: number, ok = rows): Promise<Timed> => {
      const config = {
        name: "p",
        source: { type: "file", path: "rows.csv" },
        request: { url: `${api}/{id}` },
        concurrency: 64,
      };
      writeFileSync(join(dir, "p.json"), JSON.stringify(config));
      writeRows(join(dir, "rows.csv"), rows);
      const outcome = await rowcall(dir, "run", "p.json", "--json");
      const summary = JSON.parse(outcome.stdout);
      if (summary.rows !== rows || summary.ok !== ok)
        throw new Error(`not every row was stored once: ${outcome.stdout}`);
      return outcome;
    };
    const usage = ({ seconds, peakMb }: Timed): Usage => ({ seconds, peakMb });
    const { small, large, resumed } = await inFolder((parent) => {
      const dir = join(parent, "run");
      const afresh = async (rows: number): Promise<Usage> => {
        rmSync(dir, { recursive: true, force: true });
        mkdirSync(dir);
        return usage(await run(dir, rows));
      };
      return inTurn({
        small: () => afresh(ROWS),
        large: () => afresh(10 * ROWS),
        resumed: async () => usage(await run(dir, 10 * ROWS + LEFT_ROWS, LEFT_ROWS)),
      });
    });
    const line = (work: string, { seconds, peakMb }: Usage, to?: Usage): Line => ({
      work,
      seconds: seconds.toFixed(1),
      "peak MB": peakMb,
      "against the line above": to
        ? `time ${(seconds / to.seconds).toFixed(3)}, memory ${(peakMb / to.peakMb).toFixed(2)}`
        : "",
    });
    return [line("500,000 rows", small), line("5,000,000", large, small), line("resuming those", resumed, large)];
  });
}

/** One, two and four workers, each with one partition and 20 calls at once to a 50 ms API. */
export async function workers(): Promise<Line[]> {
  const rowsEach = 6000;
  const api = await delayingApi(() => [50, 200]);
  return withServers([kafkaServer, clickhouseServer], async ([brokers = "", url]) => {
    const lines: Line[] = [];
    let alone = 0;
    for (const count of [1, 2, 4]) {
      const name = `workers_${count}`;
      await fillTopic(brokers, name, count * rowsEach, count);
      const config = {
        name,
        source: { type: "kafka", brokers, topic: name },
        request: { url: `${api.url}/{id}` },
        sinks: [{ type: "clickhouse", url }],
      };
      const { stdout } = await inFolder((dir) => {
        writeFileSync(join(dir, "p.json"), JSON.stringify(config));
        return rowcall(dir, "run", "p.json", "--to-end", "--json", "--workers", `${count}`);
      });
      if (JSON.parse(stdout).ok !== count * rowsEach) throw new Error(`not every row was stored: ${stdout}`);
      const { times } = api.take();
      // Partitions that were handed over end later than the others, and the start holds the hand-overs.
      const rate = steadyRate(times.slice(times.length * 0.15, times.length * 0.85));
      alone ||= rate;
      lines.push({ workers: count, "calls a second": Math.round(rate), "of linear": percent(rate, alone * count) });
    }
    return lines;
  }).finally(api.close);
}
