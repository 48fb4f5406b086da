apiVersion: 1
providers:
  - {name: vsps, type: file, options: {path: /etc/vsps-dashboards}}
