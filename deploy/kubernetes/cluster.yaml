# Needs the Dask operator. Point each `image` at your own registry.
apiVersion: kubernetes.dask.org/v1
kind: DaskCluster
metadata:
  name: campaign
spec:
  scheduler:
    spec:
      containers:
        - name: scheduler
          image: mlmc-campaign:0.1.0
          args: [dask, scheduler, --port, "8786", --no-dashboard, --dashboard-address, ":8787"]
          ports:
            - {name: tcp-comm, containerPort: 8786, protocol: TCP}
            - {name: http-dashboard, containerPort: 8787, protocol: TCP}
          readinessProbe:
            httpGet: {port: http-dashboard, path: /health}
            periodSeconds: 5
    service:
      type: ClusterIP
      selector:
        dask.org/cluster-name: campaign
        dask.org/component: scheduler
      ports:
        - {name: tcp-comm, protocol: TCP, port: 8786, targetPort: tcp-comm}
        - {name: http-dashboard, protocol: TCP, port: 8787, targetPort: http-dashboard}
  worker:
    replicas: 4
    spec:
      containers:
        - name: worker
          image: mlmc-campaign:0.1.0
          # The operator sets DASK_SCHEDULER_ADDRESS and DASK_WORKER_NAME.
          args:
            [dask, worker, $(DASK_SCHEDULER_ADDRESS), --name, $(DASK_WORKER_NAME), --nthreads, "4",
             --no-nanny, --no-dashboard, --dashboard-address, "127.0.0.1:0"]
          resources:
            requests: {cpu: "4", memory: 4Gi}
            limits: {memory: 4Gi}
---
# Whoever reaches a scheduler without TLS can run code on it. This admits the cluster's own pods,
# the coordinator and the operator, provided that the network plugin enforces policies.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: campaign
spec:
  podSelector:
    matchLabels: {dask.org/cluster-name: campaign}
  policyTypes: [Ingress]
  ingress:
    - from:
        - podSelector:
            matchLabels: {dask.org/cluster-name: campaign}
        - podSelector:
            matchLabels: {app.kubernetes.io/name: campaign-coordinator}
        - namespaceSelector:
            matchLabels: {kubernetes.io/metadata.name: dask-operator}
