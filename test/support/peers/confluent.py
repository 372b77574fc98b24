"""Writes records with Confluent's serializers: confluent.py BROKERS JOBS.

JOBS is a JSON list. A job has a `topic`, a `format` and `rows`. It may have a `registry`, an Avro or JSON `schema` with
`references`, `inHeader` for the schema's id, and `byRecordName` for its subject. Protobuf rows are shop.Every as JSON.
"""

import importlib
import json
import sys
import tempfile
from importlib import resources
from pathlib import Path
from typing import Any

from confluent_kafka import Producer
from confluent_kafka import schema_registry as registry
from confluent_kafka.schema_registry.avro import AvroSerializer
from confluent_kafka.schema_registry.json_schema import JSONSerializer
from confluent_kafka.schema_registry.protobuf import ProtobufSerializer
from confluent_kafka.serialization import SerializationContext
from google.protobuf import json_format
from grpc_tools import protoc


def compiled_every() -> Any:
    with tempfile.TemporaryDirectory() as folder:
        paths = [f"-I{Path(__file__).parent}", f"-I{resources.files('grpc_tools') / '_proto'}"]
        protoc.main(["protoc", *paths, f"--python_out={folder}", "shop/place.proto", "shop/every_type.proto"])
        sys.path.insert(0, folder)
        return importlib.import_module("shop.every_type_pb2").Every


def serializer_for(job: dict[str, Any]) -> Any:
    if "registry" not in job:
        return lambda message, _context: message.SerializeToString()
    client = registry.SchemaRegistryClient({"url": job["registry"]})
    by_name = job.get("byRecordName")
    conf = {"subject.name.strategy": registry.record_subject_name_strategy if by_name else registry.topic_subject_name_strategy}
    if job.get("inHeader"):
        conf["schema.id.serializer"] = registry.header_schema_id_serializer
    if job["format"] == "protobuf":
        return ProtobufSerializer(Every, client, conf)
    references = [registry.SchemaReference(**one) for one in job.get("references", [])]
    schema = registry.Schema(json.dumps(job["schema"]), job["format"].upper(), references)
    return AvroSerializer(client, schema, conf=conf) if job["format"] == "avro" else JSONSerializer(schema, client, conf=conf)


def value_of(job: dict[str, Any], row: Any) -> Any:
    if job["format"] == "protobuf":
        return json_format.ParseDict(row, Every())
    # fastavro takes a union's branch as a pair of its name and its value.
    return tuple(row) if isinstance(row, list) else row


if __name__ == "__main__":
    sys.dont_write_bytecode = True
    Every = compiled_every()
    producer = Producer({"bootstrap.servers": sys.argv[1], "enable.metrics.push": False})
    for job in json.loads(sys.argv[2]):
        serialize = serializer_for(job)
        for row in job["rows"]:
            headers: list[Any] = []
            value = serialize(value_of(job, row), SerializationContext(job["topic"], "value", headers))
            producer.produce(job["topic"], value, partition=0, headers=headers)
    print(producer.flush())
