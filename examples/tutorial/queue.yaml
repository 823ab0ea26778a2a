# A Kueue queue with quota for the fabric's 48 GPUs. It starts a workload only when its circuits are up.
apiVersion: kueue.x-k8s.io/v1beta2
kind: AdmissionCheck
metadata: {name: circuits}
spec: {controllerName: delta-ocs.dev/circuits}    # the operator answers this check
---
apiVersion: kueue.x-k8s.io/v1beta2
kind: ResourceFlavor
metadata: {name: fabric}
---
apiVersion: kueue.x-k8s.io/v1beta2
kind: ClusterQueue
metadata: {name: fabric}
spec:
  namespaceSelector: {}
  admissionChecksStrategy:
    admissionChecks: [{name: circuits}]
  resourceGroups:
  - coveredResources: [nvidia.com/gpu]
    flavors:
    - name: fabric
      resources: [{name: nvidia.com/gpu, nominalQuota: 48}]
---
apiVersion: kueue.x-k8s.io/v1beta2
kind: LocalQueue
metadata: {name: training}
spec: {clusterQueue: fabric}
