import type { Type } from "../../../types/type.js";
import { type Cell, type Dialect, decimalOf, resultColumns, TEXT } from "../dialect.js";
import { mysqlDriver } from "../drivers/mysql.js";

const TYPES: [RegExp, Type][] = [
  [/^bigint.*unsigned/, { kind: "decimal", precision: 20, scale: 0 }],
  [/^(bigint|int.*unsigned)/, { kind: "long" }],
  [/^((tiny|small|medium)?int|year)/, { kind: "int" }],
  [/^float/, { kind: "float" }],
  [/^double/, { kind: "double" }],
  [/^((var)?binary|(tiny|medium|long)?blob)/, { kind: "bytes" }],
  [/^uuid$/, { kind: "uuid" }],
  [/^date$/, { kind: "date" }],
  [/^datetime/, { kind: "timestamp", digits: 6, local: true }],
  [/^timestamp/, { kind: "timestamp", digits: 6 }],
];
const GEOMETRY = /^(geom|(multi)?(point|linestring|polygon))/;
const CASTS = {
  integer: "SIGNED",
  decimal: "DECIMAL(65, 6)",
  date: "DATE",
  timestamp: "DATETIME(6)",
  instant: "DATETIME(6)",
};

/** The catalog's names for the protocol's type codes. Every other code is text, or binary under the character set 63. */
const TYPE_CODES: Record<number, string | undefined> = {
  ...{ 0: "decimal", 1: "tinyint", 2: "smallint", 3: "int", 4: "float", 5: "double", 6: "text", 7: "timestamp" },
  ...{ 8: "bigint", 9: "mediumint", 10: "date", 11: "time", 12: "datetime", 13: "year", 14: "date", 16: "bit" },
  ...{ 242: "vector", 245: "json", 246: "decimal", 255: "geometry" },
};
const BINARY = 63;
const UNSIGNED = 32;

interface ResultField extends Record<"columnType" | "columnLength" | "characterSet" | "flags" | "decimals", number> {
  name: string;
  /** MariaDB's name for a type that the protocol sends as text. */
  extendedTypeName?: string;
}

function catalogRow(field: ResultField): Cell[] {
  const { name, columnType, columnLength, characterSet, flags, decimals, extendedTypeName } = field;
  const type = TYPE_CODES[columnType] ?? (characterSet === BINARY ? "blob" : "text");
  const isUnsigned = (flags & UNSIGNED) > 0;
  // A decimal's length counts its point and its sign.
  const precision = columnLength - (decimals > 0 ? 1 : 0) - (isUnsigned ? 0 : 1);
  const suffix = type === "bit" ? `(${columnLength})` : isUnsigned && type.endsWith("int") ? " unsigned" : "";
  return [name, extendedTypeName === "uuid" ? "uuid" : type + suffix, precision, decimals, 1, 0];
}

export const mysql: Dialect = {
  ...mysqlDriver,
  quote: (name) => `\`${name.replaceAll("`", "``")}\``,
  fold: (name) => name.toLowerCase(),
  bound: (_, kind) => `CAST(? AS ${CASTS[kind]})`,
  describe: (schema, table) => ({
    sql: `SELECT column_name, column_type, numeric_precision, numeric_scale, is_nullable = 'YES', column_key = 'PRI'
      FROM information_schema.columns WHERE table_schema = ${schema ? "?" : "DATABASE()"} AND table_name = ?
      ORDER BY ordinal_position`,
    values: schema ? [schema, table] : [table],
  }),
  describeQuery: async (sql, ask) => (await resultColumns<ResultField>(sql, ask)).map(catalogRow),
  estimate: ({ schema, table }) => ({
    sql: `SELECT table_rows FROM information_schema.tables WHERE table_schema = ${schema ? "?" : "DATABASE()"} AND table_name = ?`,
    values: schema ? [schema, table] : [table],
  }),
  // The catalog lists only readable columns. The key is complete if its visible columns cover a unique index.
  hidesKey({ schema, table }) {
    const here = `table_schema = ${schema ? "?" : "DATABASE()"} AND table_name = ?`;
    const values = schema ? [schema, table] : [table];
    return {
      sql: `SELECT COUNT(*) = 0 FROM (
          SELECT part.index_name
          FROM (SELECT index_name, column_name FROM information_schema.statistics WHERE ${here} AND non_unique = 0) part
          LEFT JOIN (SELECT column_name FROM information_schema.columns WHERE ${here} AND column_key = 'PRI') seen
            ON seen.column_name = part.column_name
          GROUP BY part.index_name HAVING COUNT(*) = COUNT(seen.column_name)
        ) whole`,
      values: [...values, ...values],
    };
  },

  map(column) {
    const type = TYPES.find(([pattern]) => pattern.test(column.type))?.[1];
    if (type) return { type };
    if (column.type.startsWith("decimal")) return decimalOf(column);
    if (column.type.startsWith("bit")) {
      const bits: Type = column.type === "bit(1)" ? { kind: "boolean" } : { kind: "decimal", precision: 20, scale: 0 };
      return { type: bits, select: (name) => `CAST(${name} AS UNSIGNED)` };
    }
    if (GEOMETRY.test(column.type)) return { type: { kind: "bytes" }, select: (name) => `ST_AsBinary(${name})` };
    // A time may be negative, or longer than a day.
    return column.type.startsWith("time") ? { ...TEXT, select: (name) => `CAST(${name} AS CHAR)` } : TEXT;
  },
};
