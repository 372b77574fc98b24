import { describe, expect, test } from "vitest";
import { startApi } from "../support/api.js";
import { runRows } from "../support/in-process.js";
import { idsCsv, project } from "../support/project.js";

const echo = ({ id, url, headers, body }) => ({
  status: id === "1" ? 400 : 200,
  headers: { "x-seen": url, "set-cookie": "session=cookie-s3cret" },
  body: { url, headers, body },
});

describe("secrets", () => {
  test("reach the API and nothing else, even where it echoes them", async () => {
    const api = await startApi(echo);
    const request = {
      url: `${api.url}/\${BOT_TOKEN}/{id}?api_key=\${Q}&sig=written-s3cret`,
      headers: { Authorization: "Bearer ${file:token}", "X-Api-Key": "literal-s3cret" },
      body: { password: "${P}", id: "{id}" },
    };
    const env = { BOT_TOKEN: "path-s3cret", Q: "query s3cret+/=", P: 'body-"s3cret"' };
    const pipeline = project({ request }, { "rows.csv": idsCsv(2), token: "file-{s3cret}\n" }, env);

    const outputs = [];
    for (const args of [["check", "--connect"], ["try", "--dry"], ["try"], ["run", "--json"], ["results"]]) {
      outputs.push(await pipeline.cli(...args));
    }

    expect(api.calls[0].headers.authorization).toBe("Bearer file-{s3cret}");
    expect(api.calls[0].url).toContain("/path-s3cret/0?api_key=query%20s3cret");
    expect(outputs.map(({ code }) => code)).toEqual([0, 0, 0, 0, 0]);
    expect(outputs.at(-1).stdout).toContain("api_key=[redacted]");
    expect(JSON.stringify(outputs)).not.toContain("s3cret");
  });

  test("stay out of errors about config and connections", async () => {
    const sinks = [{ type: "clickhouse", url: "http://user:sink-s3cret@127.0.0.1:1" }];
    const pipeline = project({ sinks }, { "rows.csv": idsCsv(1) });
    const misplaced = project({ order: "${API_TOKEN}" }, {}, { API_TOKEN: "env-s3cret" });
    const outputs = await Promise.all([pipeline.run(), pipeline.cli("check", "--connect"), misplaced.run()]);

    expect(outputs.map(({ code }) => code)).toEqual([1, 1, 2]);
    expect(JSON.stringify(outputs)).not.toContain("s3cret");
  });

  test("include a token that one request obtains for the next, and a key used as a user name", async () => {
    const api = await startApi((call) =>
      call.id === "login" ? { body: { access_token: `s3cret-${call.nth}` } } : echo(call),
    );
    const request = [
      { name: "login", url: `${api.url}/login`, auth: { type: "basic", username: "s3cret-as-name" } },
      { name: "data", url: `${api.url}/{id}?t={login.body.access_token}`, middleware: [{ type: "log" }] },
    ];
    const pipeline = project({ request }, { "rows.csv": idsCsv(30) });
    const outputs = [await pipeline.cli("check"), await pipeline.run(), await pipeline.cli("results")];

    expect(api.calls.at(-1).url).toContain("?t=s3cret-");
    expect(outputs[1].summary.ok).toBe(29);
    expect(JSON.stringify(outputs)).not.toContain("s3cret");
  });

  test("a value that is only a setting is left in the data that was paid for, though its name ends in key", async () => {
    const api = await startApi(() => ({ body: { created_at: "temperature" } }));
    const [result] = await runRows(1, {
      request: { url: `${api.url}/?sort_key=created_at`, body: { key: "temperature" } },
    });
    expect(result.response_body).toBe('{"created_at":"temperature"}');
  });

  test("a variable that is only a setting is left in the data that was paid for", async () => {
    const api = await startApi(echo);
    const request = { url: `${api.url}/{id}?lang=\${LANG}`, headers: { "X-Tenant": "${TENANT}" } };
    const [result] = await runRows(1, { request }, { env: { LANG: "en", TENANT: "acme-corporation" } });

    expect(result.url).toBe(`${api.url}/0?lang=en`);
    expect(JSON.parse(result.response_body).headers["x-tenant"]).toBe("acme-corporation");
  });
});
