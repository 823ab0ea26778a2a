image:
  # No image is published. Build one with `make image`, and push it where your nodes can pull it.
  repository: localhost/delta-ocs
  # Empty means the chart's appVersion.
  tag: ""
  # Such as sha256:..., to pin the image.
  digest: ""
  pullPolicy: IfNotPresent
  # The names of Secrets in the release's namespace.
  pullSecrets: []

crds:
  # Install the CRDs, and upgrade them with the chart. An uninstall always keeps them.
  enabled: true

# text or json
logFormat: text

# Where each pod serves /healthz, /readyz and /metrics. On an IPv6 cluster, set the host to "::".
listen:
  host: 0.0.0.0
  port: 8080

controller:
  # One leads, and the others stand by.
  replicas: 2
  # The controller runs up to 8 solves at once, and stops any that passes 4 GiB. The request covers the controller and
  # one such solve, and the limit all 8. Under a lower limit, one large solve can get the whole container killed.
  # There is no CPU limit, because a solve's time limit is by the clock.
  resources:
    requests: {cpu: "2", memory: 5Gi}
    limits: {memory: 33Gi}
  # The resources, by API group, that a TrainingJob's workloadRef may name. What you set is added to these.
  workloads:
    batch: [jobs]
    jobset.x-k8s.io: [jobsets]
    kubeflow.org: [pytorchjobs]
    trainer.kubeflow.org: [trainjobs]
  # A Secret in the release's namespace with the key gurobi.lic.
  gurobiLicenseSecret: ""
  priorityClassName: ""
  nodeSelector: {}
  tolerations: []
  # Empty prefers to keep the replicas on different nodes.
  affinity: {}
  podLabels: {}
  podAnnotations: {}

driver:
  replicas: 2
  resources:
    requests: {cpu: 100m, memory: 256Mi}
    limits: {memory: 1Gi}
  # The Secrets that the driver may read. Empty means all in the release's namespace.
  secretNames: []
  priorityClassName: ""
  # Choose nodes that can reach the switches.
  nodeSelector: {}
  tolerations: []
  affinity: {}
  podLabels: {}
  podAnnotations: {}

# Let holders of the view, edit and admin roles read or write TrainingJobs in their namespaces.
tenantRoles:
  enabled: true

# These two need the Prometheus Operator's CRDs. The labels are those by which your Prometheus selects them.
serviceMonitor:
  enabled: false
  interval: 30s
  labels: {}
alerts:
  enabled: false
  labels: {}
