import type { Connection, ExecuteOptions, Metadata } from "oracledb";
import { codeOf } from "../../../core/errors.js";
import {
  type Cell,
  type DbConnection,
  type Dialect,
  decimalOf,
  type MappedType,
  needDriver,
  resultColumns,
  TEXT,
} from "../dialect.js";

// node-oracledb gives numbers as doubles and times as Dates, so those are selected as text.

const FETCH_ROWS = 500;
const POINT = "'NLS_NUMERIC_CHARACTERS=''.,'''";
const SECONDS = "YYYY-MM-DD HH24:MI:SS";
const CURRENT_SCHEMA = "SYS_CONTEXT('USERENV', 'CURRENT_SCHEMA')";
const SESSION = "ALTER SESSION SET TIME_ZONE = '+00:00' NLS_NUMERIC_CHARACTERS = '.,' NLS_CALENDAR = 'GREGORIAN'";

/** Keeps the sign of a BC year, so that the value is refused instead of misread. */
const timeText = (name: string, fraction = ""): string => `LTRIM(TO_CHAR(${name}, 'S${SECONDS}${fraction}'))`;

export const oracle: Dialect = {
  quote: (name) => `"${name.replaceAll('"', '""')}"`,
  fold: (name) => name.toUpperCase(),
  bound(nth, kind) {
    if (kind === "integer" || kind === "decimal") return `TO_NUMBER(:p${nth})`;
    const time = `TO_TIMESTAMP(:p${nth}, '${SECONDS}.FF')`;
    return kind === "instant" ? `FROM_TZ(${time}, '+00:00')` : time;
  },
  describe: (schema, table) => ({
    sql: `SELECT c.column_name, c.data_type, c.data_precision, c.data_scale, CASE WHEN c.nullable = 'Y' THEN 1 ELSE 0 END,
        (SELECT COUNT(*) FROM all_constraints p JOIN all_cons_columns k ON k.owner = p.owner AND k.constraint_name = p.constraint_name
          WHERE p.owner = c.owner AND p.table_name = c.table_name AND p.constraint_type = 'P' AND k.column_name = c.column_name)
      FROM all_tab_columns c
      WHERE c.table_name = :p1 AND c.owner = ${schema ? ":p2" : CURRENT_SCHEMA} ORDER BY c.column_id`,
    values: schema ? [table, schema] : [table],
  }),
  async describeQuery(sql, ask) {
    return (await resultColumns<Metadata<unknown>>(sql, ask)).map(({ name, dbTypeName = "", precision, scale }) => {
      // The driver gives a timestamp's digits as its precision. A number with no fixed scale has -127, or no precision.
      if (dbTypeName.startsWith("TIMESTAMP")) return [name, dbTypeName, null, precision ?? null, 1, 0];
      const isFixed = !!precision && scale !== undefined && scale !== -127;
      return [name, dbTypeName, isFixed ? precision : null, isFixed ? scale : null, 1, 0];
    });
  },
  hidesRows: ({ schema, table }) => ({
    sql: `SELECT COUNT(*) FROM all_policies
      WHERE object_name = :p1 AND object_owner = ${schema ? ":p2" : CURRENT_SCHEMA} AND enable = 'YES' AND sel = 'YES'
        AND NOT EXISTS (SELECT 1 FROM session_privs WHERE privilege = 'EXEMPT ACCESS POLICY')`,
    values: schema ? [table, schema] : [table],
  }),

  map({ type, precision, scale }): MappedType {
    if (type === "number" || type === "float") {
      const select = (name: string): string => `TO_CHAR(${name}, 'TM9', ${POINT})`;
      // INTEGER has a scale and no precision.
      const digits = precision ?? 38;
      if (scale === 0 && digits <= 18) return { type: { kind: digits <= 9 ? "int" : "long" }, select };
      return { ...decimalOf({ precision: digits, scale }), select };
    }
    if (type === "date")
      return { type: { kind: "timestamp", digits: 6, local: true }, select: (name) => timeText(name) };
    if (type.startsWith("timestamp")) {
      const [digits, local] = [(scale ?? 6) > 6 ? 9 : 6, !type.endsWith("zone")] as const;
      const select = (name: string): string => timeText(local ? name : `SYS_EXTRACT_UTC(${name})`, `.FF${digits}`);
      return { type: { kind: "timestamp", digits, local }, select };
    }
    if (type === "binary_float" || type === "binary_double")
      return { type: { kind: type === "binary_float" ? "float" : "double" } };
    if (type === "boolean") return { type: { kind: "boolean" } };
    if (/^(raw|long raw|blob)$/.test(type)) return { type: { kind: "bytes" } };
    if (/^(n?(var)?char2?|n?clob|long|u?rowid|xmltype)$/.test(type)) return TEXT;
    return {
      ...TEXT,
      select: (name) => (type === "json" ? `JSON_SERIALIZE(${name} RETURNING CLOB)` : `TO_CHAR(${name})`),
    };
  },

  async connect({ host, port, database, instance, username, password, tlsMode, tls, loginTimeoutMs }) {
    const { default: driver } = await import("oracledb").catch(needDriver("oracledb", 26));
    const address = `(ADDRESS=(PROTOCOL=${tlsMode === "disable" ? "tcp" : "tcps"})(HOST=${host})(PORT=${port}))`;
    const connectString = `(DESCRIPTION=${address}(CONNECT_DATA=(${instance ? `SID=${instance}` : `SERVICE_NAME=${database}`})))`;
    const walletContent = tls && [tls.key, tls.cert, tls.ca].filter(Boolean).join("\n");
    const login = { user: username, password, connectString, walletContent, walletPassword: tls?.passphrase };
    const connection = await driver.getConnection(
      loginTimeoutMs ? { ...login, connectTimeout: loginTimeoutMs / 1000 } : login,
    );
    await connection.execute(SESSION);
    // Fetches LOBs whole instead of as streams.
    const fetchTypeHandler: ExecuteOptions["fetchTypeHandler"] = ({ dbType }) => {
      if (dbType === driver.DB_TYPE_BLOB) return { type: driver.BUFFER };
      return dbType === driver.DB_TYPE_CLOB || dbType === driver.DB_TYPE_NCLOB ? { type: driver.STRING } : undefined;
    };
    return wrapConnection(connection, {
      fetchTypeHandler,
      fetchArraySize: FETCH_ROWS,
      outFormat: driver.OUT_FORMAT_ARRAY,
    });
  },

  isTransient: (error) =>
    /^(NJS-(500|501|503|510|521)|ORA-(0311[34]|03135|0103[34]|01089|125\d\d))$/.test(codeOf(error) ?? ""),
};

function wrapConnection(connection: Connection, options: ExecuteOptions): DbConnection {
  let stop = (): void => {};
  return {
    start({ sql, values, onColumns }, listener) {
      const binds = Object.fromEntries(values.map((value, index) => [`p${index + 1}`, value]));
      const stream = connection.queryStream<Cell[]>(sql, binds, options);
      stop = () => stream.destroy();
      return stream
        .on("metadata", (columns) => onColumns?.(columns))
        .on("data", listener.row)
        .on("error", listener.end)
        .on("end", () => listener.end());
    },
    close() {
      stop();
      connection.close().catch(() => {});
    },
  };
}
