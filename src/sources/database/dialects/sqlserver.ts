import { codeOf } from "../../../core/errors.js";
import { checksCertificate } from "../address.js";
import { type Dialect, decimalOf, type MappedType, needDriver, TEXT, TIME_OF_DAY } from "../dialect.js";

// tedious gives decimals and money as doubles, and times as Dates, so those are selected as text. It gives a bigint as text.

const CASTS = {
  integer: "bigint",
  decimal: "decimal(38, 6)",
  date: "date",
  timestamp: "datetime2(6)",
  instant: "datetimeoffset(6)",
};
const AS_THEY_COME: Record<string, MappedType["type"]["kind"] | undefined> = {
  bit: "boolean",
  tinyint: "int",
  smallint: "int",
  int: "int",
  bigint: "long",
  real: "float",
  float: "double",
  binary: "bytes",
  varbinary: "bytes",
  image: "bytes",
  timestamp: "bytes",
  uniqueidentifier: "uuid",
  char: "string",
  varchar: "string",
  text: "string",
  nchar: "string",
  nvarchar: "string",
  ntext: "string",
};

const quote = (name: string): string => `[${name.replaceAll("]", "]]")}]`;
const inStyle =
  (style: number) =>
  (name: string): string =>
    `CONVERT(varchar(50), ${name}, ${style})`;
const withAllDigits = inStyle(121);

export const sqlserver: Dialect = {
  quote,
  fold: (name) => name,
  count: "COUNT_BIG(*)",
  bound: (nth, kind) => `CAST(@p${nth} AS ${CASTS[kind]})`,
  describe: (schema, table) => ({
    sql: `SELECT c.name, COALESCE(TYPE_NAME(c.system_type_id), TYPE_NAME(c.user_type_id)), c.precision, c.scale,
        CAST(c.is_nullable AS int),
        (SELECT COUNT(*) FROM sys.indexes i JOIN sys.index_columns k ON k.object_id = i.object_id AND k.index_id = i.index_id
          WHERE i.object_id = c.object_id AND i.is_primary_key = 1 AND k.column_id = c.column_id AND k.key_ordinal > 0)
      FROM sys.columns c WHERE c.object_id = OBJECT_ID(@p1) ORDER BY c.column_id`,
    values: [`${schema ? `${quote(schema)}.` : ""}${quote(table)}`],
  }),
  async describeQuery(sql, ask) {
    // The function gives a wrong query's error as a row, so the query runs first.
    await ask({ sql, values: [] });
    return ask({
      sql: `SELECT c.name, COALESCE(TYPE_NAME(c.system_type_id), c.user_type_name), c.precision, c.scale, 1, 0
        FROM sys.dm_exec_describe_first_result_set(@p1, NULL, 0) c ORDER BY c.column_ordinal`,
      values: [sql],
    });
  },
  // Type 0 is a filter. The catalog shows only the policies on which the user has a permission.
  hidesRows: ({ from }) => ({
    sql: `SELECT COUNT(*) FROM sys.security_predicates f JOIN sys.security_policies p ON p.object_id = f.object_id
      WHERE f.target_object_id = OBJECT_ID(@p1) AND f.predicate_type = 0 AND p.is_enabled = 1`,
    values: [from],
  }),

  map(column) {
    const kind = AS_THEY_COME[column.type];
    if (kind) return { type: { kind } as MappedType["type"] };
    const digits = (column.scale ?? 0) > 6 ? 9 : 6;
    switch (column.type) {
      case "decimal":
      case "numeric":
        return { ...decimalOf(column), select: (name) => `CAST(${name} AS varchar(50))` };
      case "money":
      case "smallmoney":
        return { ...decimalOf(column), select: inStyle(2) };
      case "date":
        return { type: { kind: "date" }, select: withAllDigits };
      case "time":
        return { type: digits === 6 ? TIME_OF_DAY : TEXT.type, select: withAllDigits };
      case "datetime":
        return { type: { kind: "timestamp", digits, local: true }, select: withAllDigits, roundsToMillis: true };
      case "datetime2":
      case "smalldatetime":
        return { type: { kind: "timestamp", digits, local: true }, select: withAllDigits };
      case "datetimeoffset":
        return {
          type: { kind: "timestamp", digits },
          select: (name) => withAllDigits(`SWITCHOFFSET(${name}, '+00:00')`),
        };
      default:
        return { ...TEXT, select: (name) => `CAST(${name} AS nvarchar(max))` };
    }
  },

  async connect(address) {
    const { host, port, instance, database, username, password, tlsMode, tls, loginTimeoutMs } = address;
    const { Connection, Request, TYPES } = await import("tedious").catch(needDriver("tedious", 19));
    const connection = new Connection({
      server: host,
      authentication: { type: "default", options: { userName: username, password } },
      options: {
        ...(port ? { port } : { instanceName: instance }),
        database,
        encrypt: tlsMode !== "disable",
        trustServerCertificate: !checksCertificate(address),
        cryptoCredentialsDetails: tls ?? {},
        requestTimeout: 0,
        appName: address.applicationName,
        // tedious takes 0 as no time at all.
        ...(loginTimeoutMs !== undefined && { connectTimeout: loginTimeoutMs || 2 ** 31 - 1 }),
      },
    });
    connection.on("error", () => {});
    await new Promise<void>((resolve, reject) => connection.connect((error) => (error ? reject(error) : resolve())));
    return {
      start({ sql, values }, listener) {
        const request = new Request(sql, (error) => listener.end(error ?? undefined));
        for (const [index, value] of values.entries()) request.addParameter(`p${index + 1}`, TYPES.NVarChar, value);
        request.on("row", (columns: { value: string }[]) => listener.row(columns.map(({ value }) => value)));
        connection.execSql(request);
        return request;
      },
      close: () => connection.close(),
    };
  },

  // 1205 means a deadlock victim.
  isTransient: (error) =>
    /^E(SOCKET|TIMEOUT|CLOSE|INSTLOOKUP)$/.test(codeOf(error) ?? "") || (error as { number?: number }).number === 1205,
};
