"""The Kubernetes manifests that run a job's pods."""
