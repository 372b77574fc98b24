import { randomUUID } from "node:crypto";
import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { mavenJars } from "../scripts/services/maven.js";
import { pythonBin } from "../scripts/services/python.js";
import { inFolder, type Line, nodePeer, PEERS, rowcall, sparkEnv, type Timed, timed } from "./harness.js";
import { fillTopic, writeRows } from "./rows.js";

/** The same work for each: a GET for every row, with retries, and the result stored. */
export interface Job {
  api: string;
  rows: number;
  concurrency: number;
  /** For those that read a topic, which has one partition. */
  brokers?: string;
  clickhouse?: string;
  /** More keys for the config of rowcall. */
  keys?: object;
}

export type Pace = {
  /** Rows a second from the process's start to its exit. */
  whole: number;
  /** From the batch that passes a fifth of the rows to the one that passes four fifths. */
  steady: number;
  peakMb: number;
};

export type Contender = (job: Job) => Promise<Pace>;

const topics = new Set<string>();

export function paceOf({ seconds, stored, peakMb }: Timed, rows: number): Pace {
  const [first, last] = [0.2, 0.8].map((share) => stored.find((point) => point.rows >= share * rows));
  if (!first || !last || stored.at(-1)?.rows !== rows)
    throw new Error(`${stored.at(-1)?.rows} of ${rows} rows were stored`);
  return { whole: rows / seconds, steady: (last.rows - first.rows) / (last.seconds - first.seconds), peakMb };
}

/** `run` gets a topic that holds the rows, and a name for its group and its table. The table must end up with every row. */
async function onTopic(job: Job, run: (topic: string, name: string, dir: string) => Promise<Timed>): Promise<Pace> {
  const { brokers = "", clickhouse, rows } = job;
  const [topic, name] = [`rows_${rows}`, `run_${randomUUID().slice(0, 8)}`];
  if (!topics.has(brokers + topic)) await fillTopic(brokers, topic, rows, 1);
  topics.add(brokers + topic);
  const ask = async (body: string): Promise<string> => (await fetch(`${clickhouse}`, { method: "POST", body })).text();
  const outcome = await inFolder((dir) => run(topic, name, dir));
  const count = await ask(`SELECT uniqExact(source_offset) FROM ${name} WHERE http_status = 200`);
  if (Number(count) !== rows) throw new Error(`${count} of ${rows} rows were stored`);
  for (const table of [name, `${name}_raw`]) await ask(`DROP TABLE IF EXISTS ${table} SYNC`);
  return paceOf(outcome, rows);
}

function peerArguments(
  { api, rows, concurrency, brokers = "", clickhouse = "" }: Job,
  topic: string,
  name: string,
): string[] {
  return [`${api}/${name}`, `${rows}`, `${concurrency}`, brokers, topic, clickhouse, name];
}

export const bareLoop: Contender = async ({ api, rows, concurrency }) =>
  paceOf(await nodePeer("bare-loop.ts", api, `${concurrency}`, `${rows}`), rows);

export const parsingLoop: Contender = async ({ api, rows, concurrency }) =>
  paceOf(await nodePeer("bare-loop.ts", api, `${concurrency}`, `${rows}`, "parse"), rows);

export const rowcallOnFile: Contender = ({ api, rows, concurrency, keys }) =>
  inFolder(async (dir) => {
    writeRows(join(dir, "rows.csv"), rows);
    const request = { url: `${api}/${randomUUID().slice(0, 8)}/{id}` };
    writeFileSync(
      join(dir, "p.json"),
      JSON.stringify({ name: "p", source: { type: "file", path: "rows.csv" }, request, concurrency, ...keys }),
    );
    return paceOf(await rowcall(dir, "run", "p.json", "--strict"), rows);
  });

export const rowcallOnTopic: Contender = (job) =>
  onTopic(job, (topic, name, dir) => {
    const { api, concurrency, brokers, clickhouse: url, keys } = job;
    const [source, sinks] = [{ type: "kafka", brokers, topic }, [{ type: "clickhouse", url }]];
    writeFileSync(
      join(dir, "p.json"),
      JSON.stringify({ name, source, request: { url: `${api}/${name}/{id}` }, concurrency, sinks, ...keys }),
    );
    return rowcall(dir, "run", "p.json", "--to-end", "--strict");
  });

export const spark: Contender = ({ api, rows, concurrency }) =>
  inFolder(async (dir) => {
    writeRows(join(dir, "rows.csv"), rows);
    const python = join(pythonBin(join(PEERS, "requirements.txt")), "python");
    const args = [join(PEERS, "spark_calls.py"), `${api}/${randomUUID().slice(0, 8)}`, `${concurrency}`];
    return paceOf(await timed(dir, python, args, sparkEnv(python)), rows);
  });

export const byHand: Contender = (job) =>
  onTopic(job, (topic, name) => nodePeer("by-hand.ts", ...peerArguments(job, topic, name)));

export const parallelConsumer: Contender = (job) =>
  onTopic(job, (topic, name, dir) => {
    const needed = [
      "org.apache.kafka:kafka-clients:3.9.1",
      "io.micrometer:micrometer-core:1.13.0",
      "pl.tlinkowski.unij:pl.tlinkowski.unij.bundle.jdk8:0.1.3",
      "org.apache.httpcomponents.client5:httpclient5:5.4.4",
    ];
    const jars = mavenJars("parallel-consumer-0.5.3.3", needed, [
      "io.confluent.parallelconsumer:parallel-consumer-core:0.5.3.3",
    ]);
    return timed(dir, "java", [
      "-cp",
      join(jars, "*"),
      join(PEERS, "ParallelCalls.java"),
      ...peerArguments(job, topic, name),
    ]);
  });

/** A line for each, with rowcall's `own` rate against its steady one. */
export function compared(paces: Record<string, Pace> & { rowcall: Pace }, own: "whole" | "steady"): Line[] {
  return Object.entries(paces).map(([who, { whole, steady, peakMb }]) => ({
    who,
    "rows a second, whole process": Math.round(whole),
    steady: Math.round(steady),
    [`rowcall's ${own} ÷ this steady`]: (paces.rowcall[own] / steady).toFixed(2),
    "peak MB": peakMb || "",
  }));
}
