# An ordinary indexed Job that runs train.sh in four pods. Only the two marked lines are for delta-ocs.
apiVersion: batch/v1
kind: Job
metadata: {name: gpt}
spec:
  completionMode: Indexed
  completions: 4
  parallelism: 4
  template:
    metadata:
      labels: {delta-ocs.dev/job: gpt}                     # the TrainingJob that these pods belong to
    spec:
      schedulingGates: [{name: delta-ocs.dev/circuits}]    # holds them until its circuits are up
      subdomain: gpt
      restartPolicy: Never
      tolerations: [{key: nvidia.com/gpu, operator: Exists}]
      containers:
      - name: trainer
        image: example.com/megatron:1.0                    # yours, with Megatron-LM and train.sh
        command: [bash, train.sh]
        env: [{name: NCCL_ALGO, value: Ring}]
        resources:
          limits: {nvidia.com/gpu: 8}
---
# Gives pod 0 the name gpt-0.gpt, at which the others find it.
apiVersion: v1
kind: Service
metadata: {name: gpt}
spec:
  clusterIP: None
  publishNotReadyAddresses: true
  selector: {delta-ocs.dev/job: gpt}
