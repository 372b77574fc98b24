import { inFolder } from "../../bench/harness.js";
import { Lake } from "./spark/lake.js";
import { partitioned } from "./spark/partitioned.js";
import { unpartitioned } from "./spark/unpartitioned.js";

export async function spark(): Promise<string> {
  for (const check of [partitioned, unpartitioned]) await inFolder((dir) => check(new Lake(dir)));
  return "reads and prunes each strategy's tables, every type and every transform, and shares its own tables with rowcall";
}
