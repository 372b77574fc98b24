import type { FieldDef } from "pg";
import type { Type } from "../../../types/type.js";
import { type Dialect, decimalOf, resultColumns, TEXT, TIME_OF_DAY } from "../dialect.js";
import { postgresqlDriver } from "../drivers/postgresql.js";

const TYPES: Record<string, Type | undefined> = {
  bool: { kind: "boolean" },
  int2: { kind: "int" },
  int4: { kind: "int" },
  int8: { kind: "long" },
  oid: { kind: "long" },
  float4: { kind: "float" },
  float8: { kind: "double" },
  bytea: { kind: "bytes" },
  uuid: { kind: "uuid" },
  date: { kind: "date" },
  time: TIME_OF_DAY,
  timestamp: { kind: "timestamp", digits: 6, local: true },
  timestamptz: { kind: "timestamp", digits: 6 },
};
const CASTS = { integer: "bigint", decimal: "numeric", date: "date", timestamp: "timestamp", instant: "timestamptz" };

const quote = (name: string): string => `"${name.replaceAll('"', '""')}"`;

export const postgresql: Dialect = {
  ...postgresqlDriver,
  quote,
  fold: (name) => name.toLowerCase(),
  bound: (nth, kind) => `CAST($${nth} AS ${CASTS[kind]})`,
  // A primary key is not unique across inheriting tables, so a parent table's key is ignored.
  describe: (schema, table) => ({
    sql: `SELECT a.attname, COALESCE(base.typname, t.typname),
        information_schema._pg_numeric_precision(COALESCE(base.oid, t.oid), GREATEST(a.atttypmod, t.typtypmod)),
        information_schema._pg_numeric_scale(COALESCE(base.oid, t.oid), GREATEST(a.atttypmod, t.typtypmod)),
        CASE WHEN a.attnotnull THEN 0 ELSE 1 END,
        (SELECT COUNT(*) FROM pg_constraint c WHERE c.conrelid = a.attrelid AND c.contype = 'p' AND a.attnum = ANY (c.conkey)
          AND NOT EXISTS (SELECT 1 FROM pg_class r WHERE r.oid = c.conrelid AND r.relkind = 'r' AND r.relhassubclass))
      FROM pg_attribute a JOIN pg_type t ON t.oid = a.atttypid LEFT JOIN pg_type base ON base.oid = t.typbasetype
      WHERE a.attrelid = to_regclass($1) AND a.attnum > 0 AND NOT a.attisdropped ORDER BY a.attnum`,
    values: [`${schema ? `${quote(schema)}.` : ""}${quote(table)}`],
  }),
  async describeQuery(sql, ask) {
    const fields = await resultColumns<FieldDef>(sql, ask);
    const types = await ask({
      sql: `SELECT t.typname, information_schema._pg_numeric_precision(t.oid, f.modifier),
          information_schema._pg_numeric_scale(t.oid, f.modifier)
        FROM unnest(CAST($1 AS oid[]), CAST($2 AS int[])) WITH ORDINALITY AS f (type, modifier, place)
        JOIN pg_type t ON t.oid = f.type ORDER BY f.place`,
      values: (["dataTypeID", "dataTypeModifier"] as const).map((key) => `{${fields.map((field) => field[key])}}`),
    });
    return fields.map(({ name }, at) => [name, ...(types[at] ?? []), 1, 0]);
  },
  hidesKey: ({ from }) => ({
    sql: `SELECT COUNT(*) FROM pg_constraint c, unnest(c.conkey) AS part
      WHERE c.conrelid = to_regclass($1) AND c.contype = 'p' AND NOT has_column_privilege(c.conrelid, part, 'SELECT')`,
    values: [from],
  }),
  estimate: ({ from }) => ({
    sql: "SELECT GREATEST(reltuples, pg_stat_get_live_tuples(oid)) FROM pg_class WHERE oid = to_regclass($1)",
    values: [from],
  }),
  // With row_security off, the server refuses a query that a policy would filter, also through a view.
  hidesRows: ({ from }) => ({ sql: `SELECT 0 FROM ${from} LIMIT 0`, values: [] }),

  map(column) {
    const type = TYPES[column.type];
    if (column.type === "numeric") return decimalOf(column);
    // As text, money would include the server's currency sign.
    if (column.type === "money") return { ...TEXT, isNumber: true, select: (name) => `CAST(${name} AS numeric)` };
    if (column.type.startsWith("_")) return { ...TEXT, select: (name) => `to_json(${name})` };
    return type ? { type } : TEXT;
  },
};
