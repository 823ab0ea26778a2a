# 384 GPUs in 24 blocks, with one optical port for each GPU.
apiVersion: delta-ocs.dev/v1alpha1
kind: OCSFabric
metadata: {name: main}
spec:
  portGbps: 400
  switches:                     # with no cabling given, each block has 8 ports on each switch
  - {name: ocs0, driver: Mock}
  - {name: ocs1, driver: Mock}
  blocks:
  - {name: b00, gpus: 16, ports: 16}
  - {name: b01, gpus: 16, ports: 16}
  - {name: b02, gpus: 16, ports: 16}
  - {name: b03, gpus: 16, ports: 16}
  - {name: b04, gpus: 16, ports: 16}
  - {name: b05, gpus: 16, ports: 16}
  - {name: b06, gpus: 16, ports: 16}
  - {name: b07, gpus: 16, ports: 16}
  - {name: b08, gpus: 16, ports: 16}
  - {name: b09, gpus: 16, ports: 16}
  - {name: b10, gpus: 16, ports: 16}
  - {name: b11, gpus: 16, ports: 16}
  - {name: b12, gpus: 16, ports: 16}
  - {name: b13, gpus: 16, ports: 16}
  - {name: b14, gpus: 16, ports: 16}
  - {name: b15, gpus: 16, ports: 16}
  - {name: b16, gpus: 16, ports: 16}
  - {name: b17, gpus: 16, ports: 16}
  - {name: b18, gpus: 16, ports: 16}
  - {name: b19, gpus: 16, ports: 16}
  - {name: b20, gpus: 16, ports: 16}
  - {name: b21, gpus: 16, ports: 16}
  - {name: b22, gpus: 16, ports: 16}
  - {name: b23, gpus: 16, ports: 16}
