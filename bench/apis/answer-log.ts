import { clickhouseServer } from "../../scripts/services/clickhouse.js";
import { kafkaServer } from "../../scripts/services/kafka.js";
import { nginxServer } from "../apis.js";
import { type Contender, type Job, rowcallOnFile, rowcallOnTopic } from "../contenders.js";
import { type Line, withServers } from "../harness.js";
import { paired } from "../paired.js";

const SIZES = {
  small: { path: "", rows: 500_000 },
  "20 KB": { path: "/large", rows: 50_000 },
};

async function onAndOff(contender: Contender, where: Omit<Job, "rows" | "concurrency">): Promise<Line[]> {
  const lines: Line[] = [];
  for (const [answers, { path, rows }] of Object.entries(SIZES)) {
    const job = { ...where, api: where.api + path, rows, concurrency: 64 };
    const runs = { rowcall: () => contender(job), "log off": () => contender({ ...job, keys: { answer_log: false } }) };
    for (const line of await paired(runs)) lines.push({ answers, ...line });
  }
  return lines;
}

/** The `file` benchmark with the answer log on and off, with small and large answers. */
export function logOfFile(): Promise<Line[]> {
  return withServers([nginxServer], ([api = ""]) => onAndOff(rowcallOnFile, { api }));
}

/** The same for the `topic` benchmark. */
export function logOfTopic(): Promise<Line[]> {
  return withServers([nginxServer, kafkaServer, clickhouseServer], ([api = "", brokers, clickhouse]) =>
    onAndOff(rowcallOnTopic, { api, brokers, clickhouse }),
  );
}
