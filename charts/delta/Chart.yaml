apiVersion: v2
name: delta
description: A Kubernetes operator that plans optical circuits for training jobs
type: application
version: 0.1.0
appVersion: 0.1.0
# Scheduling gates are stable from 1.30.
kubeVersion: ">=1.30.0-0"
keywords: [optical-circuit-switch, gpu, training]
