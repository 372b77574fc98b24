import fc from "fast-check";
import { describe, expect, test } from "vitest";
import { parseAddress } from "../../../../src/sources/database/address.js";
import { project } from "../../../support/project.js";

describe("a URL", () => {
  test.each([
    [
      "jdbc:postgresql://db:5433/shop?user=a&password=b%20c&sslmode=require",
      { port: 5433, database: "shop", username: "a", password: "b c", tlsMode: "require" },
    ],
    [
      "postgres://a:p@ss@[::1]/shop",
      { dialect: "postgresql", host: "::1", port: 5432, password: "p@ss", tlsMode: "prefer" },
    ],
    ["jdbc:mariadb://db/shop?sslMode=VERIFY_IDENTITY", { dialect: "mysql", port: 3306, tlsMode: "verify-full" }],
    [
      "jdbc:sqlserver://db:1444;databaseName=shop;user=a;password={x;y}}z};trustServerCertificate=true",
      { port: 1444, database: "shop", password: "x;y}z", tlsMode: "require" },
    ],
    ["jdbc:sqlserver://db\\east;databaseName=shop", { port: undefined, instance: "east", tlsMode: "verify-full" }],
    ["mssql://a:b@db/shop?encrypt=false", { dialect: "sqlserver", port: 1433, tlsMode: "disable" }],
    ["jdbc:oracle:thin:@db:1522/shop.example", { dialect: "oracle", port: 1522, database: "shop.example" }],
    ["jdbc:oracle:thin:a/b@//db/shop", { username: "a", password: "b", port: 1521 }],
    ["jdbc:oracle:thin:@db:1521:ORCL", { instance: "ORCL", database: undefined }],
  ])("%s is read", (url, parts) => {
    expect(parseAddress(url)).toMatchObject(parts);
  });

  test("gives back any login", () => {
    const text = fc.string({ unit: "grapheme", minLength: 1 });
    fc.assert(
      fc.property(text, text, (username, password) => {
        const guarded = (value) => `{${value.replaceAll("}", "}}")}}`;
        expect(
          parseAddress(`mysql://${encodeURIComponent(username)}:${encodeURIComponent(password)}@db/x`),
        ).toMatchObject({ username, password });
        expect(
          parseAddress(`jdbc:sqlserver://db;user=${guarded(username)};password=${guarded(password)}`),
        ).toMatchObject({ username, password });
      }),
    );
  });

  test.each([
    ["sqlite:///shop.db", "must be like"],
    ["postgresql://db/shop?sslcrl=list.pem", '"sslcrl", a setting that rowcall lacks'],
    ["postgresql://db/shop?host=other", '"host", a setting that rowcall lacks'],
    ["postgresql://db/shop?sslmod=require", 'Did you mean "sslmode"?'],
    ["postgresql://db/shop?sslmode=verify-ful", 'Did you mean "verify-full"?'],
    ["postgresql://db/shop?sslmode=constructor", "Expected one of: disable, allow"],
    ["postgresql://db/shop?sslcert=me.pem", 'both "sslcert" and "sslkey"'],
    ["mysql://db/shop?useSSL=ture", 'Did you mean "true"?'],
    ["mysql://db/shop?enabledTLSProtocols=TLSv1.3", "a setting that rowcall lacks"],
    ["jdbc:sqlserver://db;integratedSecurity=true", "a setting that rowcall lacks for SQL Server"],
    ["jdbc:oracle:thin:@tcps://db/shop?wallet_location=/w", "a setting that rowcall lacks for Oracle"],
  ])("%s is refused", (url, message) => {
    expect(() => parseAddress(url)).toThrow(message);
  });
});

describe("a URL's setting", () => {
  const [PG, MY, MS, ORA] = ["postgresql://db/x?", "jdbc:mysql://db/x?", "jdbc:sqlserver://db;", "oracle://db/x?"];
  const CA = { ca: "ca.pem" };

  test.each([
    [`${PG}sslmode=allow`, { tlsMode: "allow" }],
    [`${PG}ssl=true`, { tlsMode: "verify-full" }],
    [`${PG}ssl=true&sslmode=require`, { tlsMode: "require" }],
    [`${PG}sslmode=no-verify`, { tlsMode: "require" }],
    [`${PG}requiressl=1`, { tlsMode: "require" }],
    [`${PG}sslrootcert=system`, { tlsMode: "verify-full", tls: undefined }],
    [`${PG}sslmode=verify-ca&sslrootcert=ca.pem`, { tlsMode: "verify-ca", tls: CA }],
    [`${PG}sslcert=a&sslkey=b&sslpassword=c`, { tls: { cert: "a", key: "b", passphrase: "c" } }],
    [`${PG}connect_timeout=30&application_name=n`, { loginTimeoutMs: 30_000, applicationName: "n" }],
    [`${PG}connectTimeout=0`, { loginTimeoutMs: 0 }],
    [`${PG}currentSchema=a&options=-cgeqo%3Doff`, { options: "-cgeqo=off -c search_path=a" }],
    [`${MY}`, { tlsMode: "prefer", allowPublicKeyRetrieval: undefined }],
    [`${MY}useSSL=false&allowPublicKeyRetrieval=TRUE`, { tlsMode: "disable", allowPublicKeyRetrieval: true }],
    [`${MY}useSSL=true`, { tlsMode: "verify-full" }],
    [`${MY}useSSL=true&requireSSL=false`, { tlsMode: "verify-full" }],
    [`${MY}useSSL=true&requireSSL=true`, { tlsMode: "require" }],
    [`${MY}useSSL=true&verifyServerCertificate=false`, { tlsMode: "require" }],
    [`${MY}verifyServerCertificate=false`, { tlsMode: "prefer" }],
    [`${MY}requireSSL=true&verifyServerCertificate=true&serverSslCert=ca.pem`, { tlsMode: "verify-ca", tls: CA }],
    [`${MY}ssl-ca=ca.pem`, { tlsMode: "verify-ca", tls: CA }],
    [`${MY}connectTimeout=5000`, { loginTimeoutMs: 5000 }],
    [`${MY}connectTimeout=5`, { loginTimeoutMs: 1000 }],
    [`${MY}connect_timeout=5&currentSchema=s`, { loginTimeoutMs: 5000, schema: "s" }],
    [`${MS}loginTimeout=30;applicationName=n;`, { loginTimeoutMs: 30_000, applicationName: "n" }],
    [`${MS}encrypt=true;trustServerCertificate=false`, { tlsMode: "verify-full" }],
    [`${ORA}connect_timeout=5`, { tlsMode: "disable", loginTimeoutMs: 5000 }],
  ])("is honoured: %s", (url, parts) => {
    expect(parseAddress(url)).toMatchObject({ ...parts, warnings: [] });
  });

  test.each([
    [`${PG}conect_timeout=5`, /"conect_timeout" is ignored.*Did you mean "connect_timeout"/, {}],
    [`${PG}connect_timeout=soon`, /must be a number/, { loginTimeoutMs: undefined }],
    [`${PG}channel_binding=require`, /no such setting for PostgreSQL$/, {}],
    [`${PG}allowPublicKeyRetrieval=true`, /no such setting for PostgreSQL$/, {}],
    [`${PG}sslmode=disable&sslrootcert=ca.pem`, /"sslrootcert" is ignored, because TLS is off/, { tls: undefined }],
    [`${PG}sslmode=disable&ssl=true`, /"ssl" is ignored, because "sslmode" decides/, { tlsMode: "disable" }],
    [`${PG}sslmode=disable&sslmode=require`, /is there twice/, { tlsMode: "require" }],
    [`${PG}sslmode=verify-ca`, /has no CA/, { tlsMode: "verify-ca" }],
    [`${PG}database=other`, /"database" is ignored/, { database: "x" }],
    [`${MY}serverTimezone=UTC`, /"serverTimezone" is ignored.*for MySQL$/, {}],
    [`${MY}options=-c`, /"options" is ignored/, {}],
    [`${MY}enabledTLSProtocols=TLSv1.2`, /is ignored/, {}],
    [`${MY}allowPublicKeyRetrieval=ture`, /must be true or false/, { allowPublicKeyRetrieval: undefined }],
    [`${MY}useSSL=false&requireSSL=true`, /"requireSSL" is ignored, because "useSSL"/, { tlsMode: "disable" }],
    [`${MY}sslMode=REQUIRED&verifyServerCertificate=true`, /"sslMode" decides/, { tlsMode: "require" }],
    [`${MY}ssl-mode=REQUIRED&ssl-ca=ca.pem`, /"ssl-ca" is ignored.*VERIFY_CA/, { tls: undefined }],
    [`${MS}trustServerCertificate=ture`, /must be true or false/, { tlsMode: "verify-full" }],
    [`${MS}hostNameInCertificate=*.example.com`, /is ignored/, { tlsMode: "verify-full" }],
    [`${MS}applicationIntent=ReadOnly`, /no such setting for SQL Server/, {}],
    [`${MS}encrypt=optional`, /TLS is off/, { tlsMode: "disable" }],
    [`${ORA}sslmode=require`, /always checks/, { tlsMode: "verify-full" }],
    [`${ORA}retry_count=3`, /no such setting for Oracle/, {}],
  ])("gets a warning: %s", (url, warning, parts) => {
    expect(parseAddress(url)).toMatchObject({ ...parts, warnings: [expect.stringMatching(warning)] });
  });

  test.each([
    ["", "verify-full", 0],
    ["sslmode=disable", "verify-full", 1],
    ["sslmode=prefer", "verify-full", 1],
    ["sslmode=require", "require", 0],
    ["sslmode=verify-ca", "verify-ca", 0],
    ["sslrootcert=other.pem", "verify-full", 1],
  ])("%j with the source's tls never falls back", (query, tlsMode, warnings) => {
    for (const start of [PG, MY])
      expect(parseAddress(start + query, CA)).toMatchObject({ tlsMode, tls: CA, warnings: { length: warnings } });
  });

  test("is never quoted if it may be secret", () => {
    const messagesOf = (url) => {
      try {
        return parseAddress(url).warnings.join();
      } catch (error) {
        return error.message;
      }
    };
    for (const url of [
      ...["token", "sslmode", "useSSL", "requireSSL", "connect_timeout", "trustStorePassword"].map(
        (key) => `${MY}${key}=hunter`,
      ),
      `${PG}password=a&hunter`,
      `${PG}password=a&hunter2=b`,
      `${PG}password=a&ssl-hunter`,
      `${PG}password=a&password=hunter`,
      `${MS}password=a;hunter`,
      "postgresql://a:b@db/x?password=hunter",
    ])
      expect(messagesOf(url), url).toMatch(/^(?!.*hunter)./);
  });

  test("is reported by check, which prints no secret", async () => {
    const url = `${PG}sslpassword=hunter-one&password=hunter-two&pool=5`;
    const { cli } = project({ source: { type: "database", url, table: "t" }, sinks: [{ type: "clickhouse" }] });
    const { stdout, stderr } = await cli("check");
    expect(stdout).toMatch(/TLS if the server has it\n.*the URL's "pool" is ignored/);
    expect(stdout + stderr).not.toContain("hunter");
  });
});
