import { z } from "zod";
import { httpUrl, text } from "../../config/values.js";

const identifier = z.string().regex(/^\w[\w.-]{0,99}$/, "must be letters, digits, dots, dashes and underscores");

export const clickhouseOptions = z.strictObject({
  type: z.literal("clickhouse"),
  url: httpUrl.optional().describe("The server's HTTP address. Left out: embedded ClickHouse in the data folder"),
  username: text.optional(),
  password: z.string().optional(),
  database: identifier.optional().describe("Left out: the one in the URL's path, or default"),
  table: identifier.optional().describe("The view that you query. Left out: the pipeline's name"),
});

export type ClickHouseOptions = z.infer<typeof clickhouseOptions>;
