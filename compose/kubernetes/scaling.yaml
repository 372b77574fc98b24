# Needs KEDA. Its Kafka scaler reads the group's committed offsets, and never asks for more workers than partitions.
apiVersion: keda.sh/v1alpha1
kind: ScaledObject
metadata:
  name: rowcall-worker
spec:
  scaleTargetRef: { kind: StatefulSet, name: rowcall-worker }
  # With none, no report would be written.
  minReplicaCount: 1
  maxReplicaCount: 12
  advanced:
    horizontalPodAutoscalerConfig:
      behavior:
        scaleDown: { stabilizationWindowSeconds: 600 }
  triggers:
    - type: kafka
      metadata:
        bootstrapServersFromEnv: KAFKA_BROKERS
        topic: user-events
        consumerGroup: user_events
        offsetResetPolicy: earliest
        # For each worker. Offsets wait for S3's next object, so keep it above the rows of one object.interval.
        lagThreshold: "300000"
