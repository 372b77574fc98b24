import { execFile } from "node:child_process";
import { join } from "node:path";
import { promisify } from "node:util";
import { pythonBin, pythonObstacle } from "../../scripts/services/python.js";

export const NO_PYTHON = !!pythonObstacle();
export const EVERY_TYPE = join(import.meta.dirname, "peers/every-type.avsc");
export const EVERY_PROTO_TYPE = join(import.meta.dirname, "peers/shop/every_type.proto");

/** Runs a function of peer.py. */
export function peer(command, ...args) {
  return runScript("peer.py", command, ...args);
}

/** Writes records with Confluent's serializers. confluent.py says what a job is. */
export function confluentProduce(brokers, jobs) {
  return runScript("confluent.py", brokers, JSON.stringify(jobs));
}

async function runScript(name, ...args) {
  const script = join(import.meta.dirname, "peers", name);
  const options = { maxBuffer: 1 << 28, env: { ...process.env, no_proxy: "*" } };
  return JSON.parse((await promisify(execFile)(join(pythonBin(), "python"), [script, ...args], options)).stdout);
}

/** The rows with only the fields that `like` has. */
export function narrowed(rows, like) {
  return rows.map((row) => Object.fromEntries(Object.keys(like).map((name) => [name, row[name]])));
}
