import { join } from "node:path";
import { expect, test, vi } from "vitest";
import { runPipeline } from "../src/index.js";
import { startApi } from "./support/api.js";
import { idsCsv, tempDir } from "./support/project.js";

test("runPipeline runs a config given as an object, and stops on its signal", async () => {
  const dir = tempDir({ "rows.csv": idsCsv(100) });
  vi.stubEnv("ROWCALL_DATA_DIR", dir);
  const stop = new AbortController();
  const api = await startApi(({ id }) => void (id === "9" && stop.abort()));
  const config = {
    name: "p",
    source: { type: "file", path: join(dir, "rows.csv") },
    request: { url: `${api.url}/{id}` },
    concurrency: 1,
  };
  const messages = [];

  expect(await runPipeline(config, { signal: stop.signal })).toMatchObject({ ok: 10, finished: false });
  expect(await runPipeline(config, { log: (_, message) => messages.push(message) })).toMatchObject({
    ok: 90,
    skipped: 10,
    finished: true,
  });
  expect(messages).toContain("batch stored");
  await expect(runPipeline({ ...config, oder: "key" })).rejects.toThrow('Did you mean "order"?');
});
