apiVersion: 1
providers:
  - name: forebay
    folder: Forebay
    type: file
    options:
      # Copy the files of config/grafana/dashboards here.
      path: /var/lib/grafana/dashboards/forebay
