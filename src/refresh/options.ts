import { z } from "zod";
import { age, flag } from "../config/values.js";

export const refreshOptions = z
  .strictObject({
    changed: flag.default(false).describe("Call a row again when its request differs from that of its result"),
    after: age.optional().describe("Call a row again when it is read, and its response is at least this old"),
  })
  .refine(({ changed, after }) => changed || after, 'needs "changed: true", an age such as "after: 30d", or both');

export type RefreshOptions = z.infer<typeof refreshOptions>;
