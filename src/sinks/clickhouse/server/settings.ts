import { quoteText } from "../sql.js";

export type Settings = Record<string, string | number>;

/** As a SETTINGS clause or a SET statement lists them. */
export function assignments(settings: Settings): string {
  return Object.entries(settings)
    .map(([name, value]) => `${name} = ${typeof value === "string" ? quoteText(value) : value}`)
    .join(", ");
}

const OVERFLOW_MODES = ["read", "result", "timeout", "group_by", "sort", "set", "join", "distinct", "transfer"];

/** Every supported server has these settings. They suffice to ask which of the others it has. */
export const ALWAYS_KNOWN: Settings = {
  dialect: "clickhouse",
  limit: 0,
  offset: 0,
  additional_result_filter: "",
  use_query_cache: 0,
  extremes: 0,
  aggregate_functions_null_for_empty: 0,
  output_format_tsv_crlf_end_of_line: 0,
};

/**
 * The settings that change what a statement means, with the values that rowcall's statements are written for. Each
 * request carries them, so that a user's profile cannot change an answer. Limits on resources stay in force.
 */
export const PINNED: Settings = {
  ...ALWAYS_KNOWN,
  // Which rows come back. A limit that is reached must be an error, not a shorter answer.
  additional_table_filters: "{}",
  ...Object.fromEntries(OVERFLOW_MODES.map((limit) => [`${limit}_overflow_mode`, "throw"])),
  read_overflow_mode_leaf: "throw",
  timeout_overflow_mode_leaf: "throw",
  final: 0,
  apply_deleted_mask: 1,
  do_not_merge_across_partitions_select_final: 0,
  use_skip_indexes_if_final_exact_mode: 1,
  skip_unavailable_shards: 0,
  enable_parallel_replicas: 0,
  // What the SQL means.
  enable_analyzer: 1,
  enable_positional_arguments: 1,
  prefer_column_name_to_alias: 0,
  join_use_nulls: 0,
  join_default_strictness: "ALL",
  group_by_use_nulls: 0,
  empty_result_for_aggregation_by_empty_set: 0,
  cast_keep_nullable: 0,
  data_type_default_nullable: 0,
  asterisk_include_alias_columns: 0,
  asterisk_include_materialized_columns: 0,
  session_timezone: "",
  // How an answer is printed.
  bool_true_representation: "true",
  bool_false_representation: "false",
  output_format_json_array_of_rows: 0,
  output_format_json_quote_64bit_floats: 0,
  output_format_json_map_as_array_of_tuples: 0,
  output_format_json_skip_null_value_in_named_tuples: 0,
};

/** The same for what an insert stores. */
export const PINNED_FOR_INSERTS: Settings = {
  async_insert: 0,
  insert_deduplicate: 1,
  deduplicate_insert: "enable",
  input_format_allow_errors_num: 0,
  input_format_allow_errors_ratio: 0,
  input_format_null_as_default: 1,
  input_format_defaults_for_omitted_fields: 1,
  input_format_native_decode_types_in_binary_format: 0,
};

/** Prints as text any value that a double would round. A command that only reads asks for no such value, and can go without. */
export const EXACT_JSON: Settings = {
  output_format_json_quote_64bit_integers: 1,
  output_format_json_quote_decimals: 1,
  output_format_json_quote_denormals: 1,
  output_format_decimal_trailing_zeros: 1,
  date_time_output_format: "simple",
  output_format_json_named_tuples_as_objects: 1,
  output_format_json_escape_forward_slashes: 0,
  http_write_exception_in_output_format: 0,
};

/** The parser's limits that a statement of this size stays within. A table of a thousand columns passes the defaults. */
export function parserLimits(bytes: number): Record<string, number> {
  return { max_query_size: bytes + 1024, max_ast_elements: bytes, max_expanded_ast_elements: 10 * bytes };
}

export const MAX_STATEMENT_BYTES = 64 << 20;

/** For embedded ClickHouse, where nobody has chosen a limit. */
export const EMBEDDED_LIMITS = assignments(parserLimits(MAX_STATEMENT_BYTES));

/**
 * Settings under which any replica sees every acknowledged insert. A Replicated engine guarantees that only for
 * sequential quorum inserts. `quorum` is the profile's insert_quorum, which is kept if it is 2 or more.
 */
export function consistencySettings(engine: string, quorum: string): Settings {
  const reads = { select_sequential_consistency: 1 };
  if (engine.startsWith("Shared")) return reads;
  if (!engine.startsWith("Replicated")) return {};
  return { ...reads, insert_quorum: Number(quorum) < 2 ? "auto" : quorum, insert_quorum_parallel: 0 };
}
