apiVersion: apps/v1
# A StatefulSet, so that a worker that is killed gets its volume back, with its answer log.
kind: StatefulSet
metadata:
  name: rowcall-worker
spec:
  # scaling.yaml sets the replicas.
  selector:
    matchLabels: { app: rowcall-worker }
  serviceName: rowcall-worker
  # A worker is not ready during an outage. A rollout waits for the outage to end, but scaling must not.
  podManagementPolicy: Parallel
  template:
    metadata:
      labels: { app: rowcall-worker }
      annotations: { prometheus.io/scrape: "true", prometheus.io/port: "8470" }
    spec:
      # drain_timeout, and then the last batch of each sink and the last commit.
      terminationGracePeriodSeconds: 90
      automountServiceAccountToken: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 1000
        fsGroup: 1000
        # Otherwise each start would open the answer log's files to the group.
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile: { type: RuntimeDefault }
      containers:
        - name: worker
          image: rowcall:0.1.0
          args: [run, /config/pipeline.yaml, --host, 0.0.0.0]
          envFrom:
            - secretRef: { name: rowcall }
          ports:
            - { name: monitor, containerPort: 8470 }
          startupProbe:
            httpGet: { path: /healthz, port: monitor }
            periodSeconds: 2
            failureThreshold: 30
          livenessProbe:
            httpGet: { path: /healthz, port: monitor }
            periodSeconds: 15
            timeoutSeconds: 10
          readinessProbe:
            httpGet: { path: /readyz, port: monitor }
            periodSeconds: 10
            timeoutSeconds: 10
          resources:
            requests: { cpu: 500m, memory: 512Mi }
            limits: { memory: 1Gi }
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL] }
          volumeMounts:
            - { name: config, mountPath: /config, readOnly: true }
            - { name: data, mountPath: /data }
            # A minute's file is made here.
            - { name: tmp, mountPath: /tmp }
      volumes:
        - { name: config, configMap: { name: rowcall } }
        - { name: tmp, emptyDir: {} }
  volumeClaimTemplates:
    - metadata: { name: data }
      spec:
        accessModes: [ReadWriteOnce]
        # Keep it above answer_log.max_size.
        resources: { requests: { storage: 2Gi } }
---
apiVersion: v1
kind: Service
metadata:
  name: rowcall-worker
spec:
  clusterIP: None
  selector: { app: rowcall-worker }
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: rowcall-worker
spec:
  maxUnavailable: 1
  unhealthyPodEvictionPolicy: AlwaysAllow
  selector:
    matchLabels: { app: rowcall-worker }
