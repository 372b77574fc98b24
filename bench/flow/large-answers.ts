import { clickhouseServer } from "../../scripts/services/clickhouse.js";
import { kafkaServer } from "../../scripts/services/kafka.js";
import { nginxServer, tlsNginxServer } from "../apis.js";
import { parsingLoop, rowcallOnTopic } from "../contenders.js";
import { inTurn, type Line, withServers } from "../harness.js";
import { paired } from "../paired.js";

const COLUMNS = {
  name: "response.body[0].name",
  seats: "int(response.body[80].seats)",
  score: "double(response.body[159].score)",
};

/** A topic to a ClickHouse server, with 20 KB of JSON over TLS for each row, and three columns from it. */
export function tlsAnswers(rows = 50_000, rounds = 5): Promise<Line[]> {
  return withServers([tlsNginxServer, kafkaServer, clickhouseServer], ([api, brokers, clickhouse]) => {
    const job = { api: `${api}/large`, brokers, clickhouse, rows, concurrency: 64, keys: { columns: COLUMNS } };
    return paired({ rowcall: () => rowcallOnTopic(job), "bare loop that parses": () => parsingLoop(job) }, rounds);
  });
}

/** The worker's memory with answers of 1 MB, for some rows and for ten times as many. */
export function hugeAnswers(rows = 600): Promise<Line[]> {
  return withServers([nginxServer, kafkaServer, clickhouseServer], async ([api, brokers, clickhouse]) => {
    const job = { api: `${api}/huge`, brokers, clickhouse, concurrency: 64 };
    const { few, many } = await inTurn({
      few: () => rowcallOnTopic({ ...job, rows }),
      many: () => rowcallOnTopic({ ...job, rows: 10 * rows }),
    });
    return [few, many].map(({ whole, peakMb }, at) => ({
      rows: rows * 10 ** at,
      "rows a second": Math.round(whole),
      "peak MB": peakMb,
      "÷ the first": (peakMb / few.peakMb).toFixed(2),
    }));
  });
}
