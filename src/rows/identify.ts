import { hash } from "node:crypto";
import { RowError } from "../core/errors.js";
import { fieldReader, type JsonObject, textOf } from "../core/json.js";
import type { Prepare } from "./prepare.js";
import type { Row } from "./row.js";
import { fieldsOf } from "./row.js";
import type { Task } from "./task.js";

export const ID_LENGTH = 32;

/** Stored results are found by this hash, so what goes into it is part of the stored format. */
export function requestId(content: string): string {
  return hash("sha256", content, "hex").slice(0, ID_LENGTH);
}

interface Identity {
  name: string;
  id?: string[] | undefined;
  key?: string[] | undefined;
  order: string;
}

export type Identify = (partition: number, row: Row, prepare?: Prepare) => Task;

/** Gives a row its request_id, and its key for `order: key`. Both come from the row as it was read, and its computed fields. */
export function identifier({ name, id, key, order }: Identity): Identify {
  const idOf = id && valuesOf(id, "id");
  const keyOf = key && valuesOf(key, "key");
  return (partition, row, prepare) => {
    const task: Task = {
      id: "",
      partition,
      row,
      orderKey: order === "key" ? row.key : undefined,
      refusal: undefined,
      fields: undefined,
      columns: undefined,
    };
    prepare?.(task);
    if ((idOf || keyOf) && !task.isFiltered) {
      try {
        const isAsRead = task.row === row && !task.refusal;
        const fields = (isAsRead && task.fields) || Object.assign(fieldsOf(row), task.computed);
        if (keyOf) task.orderKey = keyOf(fields);
        if (idOf) task.id = requestId(`${name}\nid\n${idOf(fields)}`);
      } catch (error) {
        if (!(error instanceof RowError)) throw error;
        task.refusal ??= error;
      }
    }
    if (row.isIdTentative && task.id) return task;
    task.id =
      row.id ??
      (task.id || requestId(`${name}\n${partition}\n${row.offset}\n${row.stamp}\n${row.identity ?? row.text}`));
    return task;
  };
}

/** Values are compared as text, so 42 in JSON and 42 in CSV are one id. */
function valuesOf(names: string[], option: string): (fields: JsonObject) => string {
  const readers = names.map((name) => ({ name, read: fieldReader(name) }));
  return (fields) =>
    JSON.stringify(
      readers.map(({ name, read }) => {
        const text = textOf(read(fields) ?? "");
        if (text === "")
          throw new RowError("template", `the field "${name}" is missing or empty, and "${option}" needs it`);
        return text;
      }),
    );
}
