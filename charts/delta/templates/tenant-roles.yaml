{{- /* Kubernetes folds view into edit, and edit into admin. Only the controller writes a job's status. */}}
{{- if .Values.tenantRoles.enabled }}
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: delta-trainingjob-viewer
  labels:
    {{- include "delta.labels" . | nindent 4 }}
    rbac.authorization.k8s.io/aggregate-to-view: "true"
rules:
- apiGroups: [delta-ocs.dev]
  resources: [trainingjobs, trainingjobs/status]
  verbs: [get, list, watch]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: delta-trainingjob-editor
  labels:
    {{- include "delta.labels" . | nindent 4 }}
    rbac.authorization.k8s.io/aggregate-to-edit: "true"
rules:
- apiGroups: [delta-ocs.dev]
  resources: [trainingjobs]
  verbs: [get, list, watch, create, update, patch, delete, deletecollection]
{{- end }}
