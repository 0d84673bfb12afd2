# The coordinator. A pod that replaces another carries on from the store. First:
#   kubectl create configmap campaign-input --from-file examples/asian.toml
apiVersion: batch/v1
kind: Job
metadata:
  name: campaign-coordinator
spec:
  backoffLimit: 10
  podFailurePolicy:
    rules:
      # An eviction is no failure.
      - action: Ignore
        onPodConditions: [{type: DisruptionTarget, status: "True"}]
      # Stopped by a budget, or by `campaign cancel`.
      - action: FailJob
        onExitCodes: {containerName: coordinator, operator: In, values: [3, 130]}
  template:
    metadata:
      labels: {app.kubernetes.io/name: campaign-coordinator}
    spec:
      restartPolicy: Never
      securityContext: {runAsNonRoot: true, fsGroup: 1000}
      containers:
        - name: coordinator
          image: mlmc-campaign:0.1.0
          args:
            [campaign, run, /input/asian.toml, --store, /data/asian.zarr,
             --scheduler, "tcp://campaign-scheduler:8786"]
          resources:
            requests: {cpu: "1", memory: 2Gi}
          volumeMounts:
            - {name: input, mountPath: /input, readOnly: true}
            - {name: stores, mountPath: /data}
      volumes:
        - name: input
          configMap: {name: campaign-input}
        - name: stores
          persistentVolumeClaim: {claimName: campaign-stores}
---
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: campaign-stores
spec:
  accessModes: [ReadWriteOnce]
  resources:
    requests: {storage: 10Gi}
