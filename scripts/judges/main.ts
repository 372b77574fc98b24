/** Checks that are too heavy for CI: `npm run judges -- spark airflow`. Each throws where its judge disagrees. */
import { airflow } from "./airflow.js";
import { clickhouse } from "./clickhouse.js";
import { duckdb } from "./duckdb/duckdb.js";
import { election } from "./election.js";
import { kafka } from "./kafka.js";
import { spark } from "./spark.js";

const JUDGES: Record<string, (() => Promise<string>) | undefined> = {
  spark,
  duckdb,
  clickhouse,
  airflow,
  election,
  kafka,
};

for (const name of process.argv.length > 2 ? process.argv.slice(2) : Object.keys(JUDGES)) {
  const judge = JUDGES[name];
  if (!judge) throw new Error(`No judge "${name}". There are: ${Object.keys(JUDGES).join(", ")}`);
  console.log(`${name}: ${await judge()}`);
}
