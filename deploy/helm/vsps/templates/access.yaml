{{- $config := include "vsps.config" . | fromJson }}
{{- $uses := list (list "leader" "kubernetes" $config.leader) }}
{{- range $config.datacenters }}
  {{- range prepend (.pools | default list) . }}{{ $uses = append $uses (list "scaler" "kubernetes" .scaler) }}{{ end }}
{{- end }}
{{- range $config.routers }}{{ $uses = append $uses (list "router" "gateway" .) }}{{ end }}

{{- /* By namespace, the rules for the sections that name this cluster. */}}
{{- $rules := dict }}
{{- range $uses }}
  {{- $section := index . 2 | default dict }}
  {{- if not (kindIs "map" $section) }}
    {{- fail (printf "a %s in the config must be a mapping of keys, not %v" (index . 0) $section) }}
  {{- end }}
  {{- $cluster := $section.context | default $section.kubeconfig | default "" | toString }}
  {{- if eq ($section.type | default "") (index . 1) }}
    {{- if and $section.context (not (or $section.kubeconfig $.Values.clustersSecret $.Values.accessFor)) }}
      {{- fail (printf "clustersSecret is missing: the config names the context %s" $cluster) }}
    {{- end }}
    {{- if eq $cluster $.Values.accessFor }}
      {{- if and $cluster (not $section.namespace) }}
        {{- fail (printf "the %s with the context %s needs a namespace, for its role" (index . 0) $cluster) }}
      {{- end }}
      {{- $namespace := $section.namespace | default $.Release.Namespace | toString }}
      {{- $more := include (printf "vsps.rules.%s" (index . 0)) (dict "section" $section "config" $config "values" $.Values) }}
      {{- $_ := set $rules $namespace (concat (get $rules $namespace | default list) (fromYamlArray $more) | uniq) }}
    {{- end }}
  {{- end }}
{{- end }}
{{- if and .Values.accessFor (not $rules) }}
  {{- fail (printf "accessFor: no scaler, router or leader in the config has the context %s" .Values.accessFor) }}
{{- end }}
apiVersion: v1
kind: ServiceAccount
metadata:
  {{- include "vsps.metadata" . | nindent 2 }}
  {{- with .Values.serviceAccount.annotations }}
  annotations: {{ toJson . }}
  {{- end }}
{{- if .Values.accessFor }}
---
# Kubernetes fills in a token, which lasts until this Secret is deleted.
apiVersion: v1
kind: Secret
type: kubernetes.io/service-account-token
metadata:
  {{- include "vsps.metadata" . | nindent 2 }}
  annotations: {kubernetes.io/service-account.name: {{ include "vsps.name" . | quote }}}
{{- end }}
{{- if .Values.rbac.create }}
{{- $role := printf "%s:%s" .Release.Namespace (include "vsps.name" .) | quote }}
{{- range $namespace, $granted := $rules }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  name: {{ $role }}
  namespace: {{ quote $namespace }}
  labels:
    {{- include "vsps.labels" $ | nindent 4 }}
rules:
  {{- toYaml $granted | nindent 2 }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  name: {{ $role }}
  namespace: {{ quote $namespace }}
  labels:
    {{- include "vsps.labels" $ | nindent 4 }}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: Role, name: {{ $role }}}
subjects: [{kind: ServiceAccount, name: {{ include "vsps.name" $ | quote }}, namespace: {{ quote $.Release.Namespace }}}]
{{- end }}
{{- end }}
