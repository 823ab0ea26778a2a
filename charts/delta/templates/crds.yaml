{{- /* Helm never upgrades what is in a chart's crds folder, so these are templates. Deleting a CRD deletes its objects. */}}
{{- if .Values.crds.enabled }}
{{- range $path, $_ := .Files.Glob "definitions/*.yaml" }}
{{- $crd := $.Files.Get $path | fromYaml }}
{{- $_ := set $crd.metadata "labels" (merge (include "delta.labels" $ | fromYaml) ($crd.metadata.labels | default dict)) }}
{{- $_ := set $crd.metadata "annotations" (merge (dict "helm.sh/resource-policy" "keep") ($crd.metadata.annotations | default dict)) }}
---
{{ toYaml $crd }}
{{- else }}
{{- fail "the chart has no CRDs: definitions must be a symbolic link to the repository's crds folder" }}
{{- end }}
{{- end }}
