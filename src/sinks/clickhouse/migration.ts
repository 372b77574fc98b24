import { hash } from "node:crypto";
import { UsageError } from "../../core/errors.js";
import { parseJson, printJson, textOf } from "../../core/json.js";
import type { ComputedField } from "../../rows/result-schema.js";
import { clickhouseType } from "../../types/clickhouse-type.js";
import { coerce, isCoercible } from "../../types/coerce.js";
import { besideOlder, incompatibility } from "../../types/evolution.js";
import { recordFrom } from "../../types/schema.js";
import { toAvro } from "../../types/to-avro.js";
import { allowsNull, type Field, isContainer, nullable, recordOf, withoutNull } from "../../types/type.js";
import { nestedLoss, sharedPrefix } from "./nested.js";
import { quoteName, quoteText } from "./sql.js";
import type { Table } from "./table.js";

/** A typed column's comment holds its Avro field, against which later schemas are checked. A computed column's also has a hash of its expression. */
const COMMENT = /^rowcall (row|response|column)(?: \w+)? (\{.*\})$/s;

export interface Column {
  name: string;
  type: string;
  comment: string;
}

export function storedFields(columns: Column[], origin: "row" | "response" | "column"): Field[] {
  return columns.flatMap(({ comment }) => {
    const [, from, schema = ""] = COMMENT.exec(comment) ?? [];
    return from === origin ? recordFrom(parseJson(schema)).fields : [];
  });
}

/** The computed columns that are new, or whose expression has changed. */
export function staleColumns(table: Table, existing: Column[]): string[] {
  const isCurrent = (field: ComputedField): boolean =>
    existing.some(({ name, comment }) => name === field.name && comment === commentOf(field));
  return table.resultSchema.computed.filter((field) => !isCurrent(field)).map(({ name }) => name);
}

function commentOf(field: ComputedField): string {
  return `rowcall column ${hash("sha256", field.source).slice(0, 8)} ${printJson(toAvro(recordOf([field])))}`;
}

/** The ALTER TABLE clauses that bring existing columns in line with `table`. Throws if they are incompatible. */
export function columnChanges(table: Table, existing: Column[], hasRows: boolean): string[] {
  const { computed, isRowFound } = table.resultSchema;
  const responseFields = table.resultSchema.responseFields.filter((field) => !computed.some((own) => own === field));
  const byName = new Map(existing.map((column) => [column.name, column]));
  const refuse = (problem: string): never => {
    const wayOut = 'Mend the schema, or give the sink another "table", where every row is called again.';
    throw new UsageError(`the table ${table.rawName} does not fit the schema: ${problem}. ${wayOut}`);
  };

  const [oldRow, oldResponse] = [storedFields(existing, "row"), storedFields(existing, "response")];
  // A table's columns come and go with no default, and a replay reads earlier and later rows with one schema.
  const isEvolving = isRowFound && hasRows && oldRow.length > 0;
  const rowFields = table.resultSchema.rowFields.map((field) => (isEvolving ? besideOlder(oldRow, field) : field));
  const isRetyped = ({ name }: Field): boolean => !isSameType(byName.get(name)?.type, table.columns.get(name));
  // Stored responses are never decoded again, so only a changed column type matters for them.
  const problem =
    (oldRow.length > 0 ? incompatibility(oldRow, isRowFound ? rowFields.map(nullable) : rowFields) : undefined) ??
    incompatibility(oldResponse, responseFields.filter(isRetyped).map(nullable));
  if (problem && hasRows) refuse(problem);
  for (const old of hasRows ? [...oldRow, ...oldResponse] : []) {
    const field = table.resultSchema.typedFields.find(({ name }) => name === old.name);
    const loss = field && nestedLoss(old.type, field.type, old.name);
    if (loss) refuse(loss);
  }
  const twins = sharedPrefix(table.columns);
  if (twins) throw new UsageError(`the field ${twins}. Rename it, or add "columns: false" to the source.`);

  const known = new Set([...oldRow, ...oldResponse].map(({ name }) => name));
  const fields = new Map([...rowFields, ...responseFields].map((field) => [field.name, field]));
  const gone = oldRow.filter(({ name, type }) => isEvolving && !table.columns.has(name) && !allowsNull(type));
  const ofGone = gone.map(
    (field) => `MODIFY COLUMN ${quoteName(field.name)} COMMENT ${quoteText(typedComment("row", nullable(field)))}`,
  );
  const ofPresent = [...table.columns].flatMap(([name, type]) => {
    const [column, field] = [byName.get(name), fields.get(name)];
    const computedField = computed.find((own) => own.name === name);
    if (computedField && (!column || COMMENT.exec(column.comment)?.[1] === "column"))
      return computedChanges(computedField, type, column);
    if (computedField && !isSameType(column?.type, type))
      throw new UsageError(
        `the table ${table.rawName} has a column "${name}" of another type. Choose another name under "columns".`,
      );
    const isOfRow = !!field && rowFields.includes(field);
    const comment = field ? typedComment(isOfRow ? "row" : "response", field) : "";
    const commented = comment && `COMMENT ${quoteText(comment)}`;
    if (!column) {
      const fallback = isOfRow && hasRows && oldRow.length > 0 ? defaultOf(table, field, known) : undefined;
      return `ADD COLUMN IF NOT EXISTS ${quoteName(name)} ${type} ${fallback ? `DEFAULT ${fallback}` : ""} ${commented}`;
    }
    if (isSameType(column.type, type))
      return comment && comment !== column.comment ? `MODIFY COLUMN ${quoteName(name)} ${commented}` : [];
    if (!known.has(name)) refuse(`the column "${name}" is ${column.type}, and the schema makes it ${type}`);
    return `MODIFY COLUMN ${quoteName(name)} ${type} ${commented}`;
  });
  return [...ofPresent, ...ofGone];
}

function typedComment(origin: "row" | "response", field: Field): string {
  return `rowcall ${origin} ${printJson(toAvro(recordOf([field])))}`;
}

/** A column whose type has changed starts empty. Nothing is lost, since its values follow from the stored responses. */
function computedChanges(field: ComputedField, type: string, column: Column | undefined): string[] {
  const [name, comment] = [quoteName(field.name), commentOf(field)];
  const added = `ADD COLUMN IF NOT EXISTS ${name} ${type} COMMENT ${quoteText(comment)}`;
  if (!column) return [added];
  if (!isSameType(column.type, type)) return [`DROP COLUMN IF EXISTS ${name}`, added];
  return comment === column.comment ? [] : [`MODIFY COLUMN ${name} COMMENT ${quoteText(comment)}`];
}

/** The DEFAULT expression that fills a new column in existing rows. */
function defaultOf(table: Table, field: Field, known: Set<string>): string | undefined {
  const alias = field.aliases.find((name) => known.has(name));
  if (alias) return quoteName(alias);
  if (field.default === undefined || field.default === null || !isCoercible(field.type, field.default))
    return undefined;
  const value = table.fit({ columns: { [field.name]: coerce(field.type, field.default) } }).columns[field.name] ?? null;
  if (value === null) return undefined;
  const type = quoteText(clickhouseType(field.type, true));
  return `${isContainer(withoutNull(field.type)) ? "JSONExtract" : "CAST"}(${quoteText(textOf(value))}, ${type})`;
}

export function isSameType(a = "", b = ""): boolean {
  const plain = (type: string): string => type.replace(/[`"\s]/g, "");
  return plain(a) === plain(b);
}
