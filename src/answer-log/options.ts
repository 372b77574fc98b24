import { z } from "zod";
import { size } from "../config/values.js";

export const answerLogOptions = z.strictObject({
  max_size: size("1024GB").prefault("1GB").describe("Past this size, the oldest answers are dropped"),
});
